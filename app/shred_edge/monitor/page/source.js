// Polls the server, and chooses the run to show.

import { keyOf, Run } from "./run.js";
import { isReporting } from "./status.js";

const LIST_TIMEOUT_MS = 3000;
const DOWNLOAD_TIMEOUT_MS = 60000;

async function fetchJson(path, timeout = DOWNLOAD_TIMEOUT_MS) {
  const response = await fetch(path, { signal: AbortSignal.timeout(timeout) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

// `monitor` is the server's last answer, with the time at which it was asked for. `run` is the run on show, and
// `successor` the entry of one that has begun since that stopped. To show another run, set `wanted` to its key.
export class Source {
  constructor() {
    this.monitor = { runs: [], askedAt: performance.now() };
    this.run = this.successor = this.wanted = null;
    this.contemporaries = new Set(); // the keys of runs that began before the one on show had stopped
  }

  // `isExamined()` says whether the user is examining the run on show, which then stays.
  async refresh(isExamined) {
    const askedAt = performance.now();
    try {
      const monitor = await fetchJson("runs", LIST_TIMEOUT_MS);
      await this.update(monitor, isExamined);
      this.monitor = { ...monitor, askedAt };
    } catch (error) {
      this.monitor.error = error;
    }
  }

  async update({ runs, started }, isExamined) {
    const find = (key) => runs.findLast((entry) => keyOf(entry) === key);
    const [shown, wanted] = [find(this.run?.key), find(this.wanted)];
    const fresh = runs.filter((entry) => !this.contemporaries.has(keyOf(entry)));
    this.successor = isReporting(shown) ? null : mostRecent(fresh);

    const next = wanted ?? (isExamined() ? null : this.successor);
    if (next && next !== shown) {
      const run = new Run(next, await fetchJson(`runs/${next.number}`));
      run.append(await fetchJson(`runs/${next.number}/0`), false);
      if (wanted || !isExamined()) Object.assign(this, { run, successor: null, contemporaries: new Set(runs.map(keyOf)) });
    } else if (shown) {
      if (started !== this.monitor.started || shown.number !== this.run.entry?.number) this.run.restart();
      this.run.append(await fetchJson(`runs/${shown.number}/${this.run.count}`), isExamined());
      this.run.entry = shown;
      if (isReporting(shown)) this.contemporaries = new Set(runs.map(keyOf));
    } else if (this.run) {
      this.run.entry = null;
    }
    if (wanted && this.wanted === keyOf(wanted)) this.wanted = null;
  }
}

function mostRecent(entries) {
  return [...entries].sort((a, b) => (b.state === "live") - (a.state === "live") || a.silent_s - b.silent_s)[0] ?? null;
}
