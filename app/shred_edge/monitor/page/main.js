// The page's entry point: polls the server, chooses the run and the time to show, and redraws the dashboard.

import { Dashboard } from "./dashboard.js";
import { byId, duration, setText } from "./dom.js";

const POLL_MS = 250;
const FRAME_MS = 100;
const MAX_ROWS = 20000;
const LAG_S = 0.7; // rows come in batches, and are played out at their own pace from this far behind
const SILENT_S = 3;

let run = null; // the one on show: see `open`
let chosen = ""; // the number of the run that the user asked for, if any

async function fetchJson(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(30000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

// Fetches what is new, and returns a notice for the user, or "".
async function refresh() {
  const { source, fault, runs } = await fetchJson("runs");
  listRuns(runs);
  const entry = choose(runs);
  if (!entry && run) run.state = "silent";
  if (!entry) return fault || `Listening to ${source}. No rig has sent telemetry yet.`;
  if (entry.number !== run?.number || entry.identity !== run.identity) run = await open(entry);
  run.state = entry.state === "live" && entry.silent_s > SILENT_S ? "silent" : entry.state;
  const { count, messages } = await fetchJson(`runs/${run.number}/${run.count}`);
  if (count < run.count) run = null; // the monitor has been started again
  else appendMessages(messages, count);
  return fault;
}

// The run to show: the user's choice, or else the current one while it is live, or else the last to report.
function choose(runs) {
  const isLive = (entry) => entry.state === "live" && entry.silent_s <= SILENT_S;
  return (
    runs.find((entry) => String(entry.number) === chosen) ??
    runs.find((entry) => entry.number === run?.number && isLive(entry)) ??
    [...runs].sort((a, b) => a.silent_s - b.silent_s)[0]
  );
}

function listRuns(runs) {
  const select = byId("runs");
  const wanted = [["Latest run", ""], ...runs.map((entry) => [`${entry.number}: ${entry.topic}`, entry.number])];
  if (select.dataset.listed !== String(wanted)) select.replaceChildren(...wanted.map((each) => new Option(...each)));
  Object.assign(select, { hidden: runs.length < 2, value: chosen }).dataset.listed = String(wanted);
}

async function open({ number, identity, topic, state }) {
  const about = await fetchJson(`runs/${number}`);
  const isRecord = state === "record";
  const dashboard = new Dashboard(about, isRecord, (share) => run && (run.pointer = share));
  const engine = about.engine && `${about.precision} on ${about.engine}`;
  const facts = [about.bundle && topic, `period ${duration(about.period_s)}`, engine, about.lockstep && "lockstep"];
  setText(byId("name"), about.bundle ?? topic);
  setText(byId("facts"), facts.filter(Boolean).join(" · "));
  if (isRecord) byId("span").value = "Infinity";
  byId("dashboard").hidden = true;
  return { number, identity, state, about, dashboard, rows: [], count: 0, time: 0, playing: !isRecord, following: !isRecord, pointer: null };
}

function appendMessages(messages, count) {
  run.count = count;
  if (!messages.length) return;
  run.rows = run.rows.concat(messages.flatMap((message) => message.rows)).slice(-MAX_ROWS);
  run.dashboard.report(messages.at(-1));
  if (run.state === "record") run.time = run.rows.at(-1).time;
  byId("dashboard").hidden = false;
}

// The index of the last row at or before `time`, or else of the first.
function rowAt(rows, time) {
  let [low, high] = [0, rows.length - 1];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    [low, high] = rows[middle].time <= time ? [middle, high] : [low, middle - 1];
  }
  return low;
}

// Moves the time on show by one frame, between the times of the first and last rows.
function advance(first, last) {
  if (run.playing) run.time += FRAME_MS / 1000;
  if (run.following) run.time = Math.max(run.time, last - (run.state === "live" ? LAG_S : 0));
  run.time = Math.min(Math.max(run.time, first), last);
  if (run.time === last && run.state !== "live") run.playing = run.following && run.state === "silent";
  Object.assign(byId("seek"), { min: first, max: last, value: run.time });
  setText(byId("play"), run.playing ? "Pause" : run.state === "live" ? "Go live" : "Play");
}

function frame() {
  byId("play").disabled = !run?.rows.length;
  if (!run?.count) return;
  const { rows, dashboard, about } = run;
  if (!rows.length) return showMode(null);
  const [first, last] = [rows[0].time, rows.at(-1).time];
  advance(first, last);
  const span = Math.max(Math.min(Number(byId("span").value), last - first), about.period_s, 1e-6);
  const start = Math.max(run.time - span, first);
  if (start !== run.view?.start || start + span !== run.view.end) {
    const shown = rows.slice(rowAt(rows, start), rowAt(rows, start + span) + 2);
    run.view = { rows: shown, start, end: start + span, period: about.period_s };
    dashboard.draw(run.view);
  }
  const row = rows[rowAt(rows, run.pointer === null ? run.time : start + run.pointer * span)];
  dashboard.point(run.view, row);
  showMode(row);
}

// A run that is no longer heard must never look live.
function showMode(row) {
  const isNow = run.following && run.pointer === null;
  const gone = {
    ended: "The run has ended, or has lost the broker.",
    silent: "Nothing is heard from this run. What follows is the last that was.",
  }[run.state];
  const mode = isNow && gone ? run.state : (row ?? run.dashboard.message).mode;
  const past = run.following || run.state === "record" ? "" : " (Looking back.)";
  byId("mode").className = mode;
  setText(byId("mode"), mode);
  setText(byId("meaning"), isNow && gone ? gone : run.dashboard.explain(mode, row) + past);
  document.title = `${mode} · ${byId("name").textContent}`;
}

function notify(text) {
  setText(byId("notice"), text);
  byId("notice").hidden = !text;
}

async function poll() {
  try {
    notify(await refresh());
  } catch (error) {
    if (run?.state === "live") run.state = "silent";
    notify(`No news from shred-edge monitor (${error.message}). Is it still running?`);
  }
  setTimeout(poll, POLL_MS);
}

byId("runs").onchange = (event) => (chosen = event.target.value);
byId("seek").oninput = (event) => Object.assign(run, { time: Number(event.target.value), playing: false, following: false });
byId("play").onclick = () => {
  run.playing = !run.playing;
  run.following = run.playing && run.state === "live";
  if (run.playing && !run.following && run.time >= run.rows.at(-1).time) run.time = run.rows[0].time;
};
setInterval(frame, FRAME_MS);
poll();
