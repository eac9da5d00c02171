// The state of the rig now, which never depends on the moment that the user is looking at.

import { explain, inControl, list, MODES } from "./explanations.js";

const UNANSWERED_S = 2; // without an answer from the monitor
const SILENT_S = 3; // without a report from the rig

// Whether the server's entry is of a run that is still heard.
export const isReporting = (entry) => entry?.state === "live" && entry.silent_s <= SILENT_S;

// Returns {state, tone, text, isCurrent}. The state is one of the rig's modes only if every part of the path is known
// to work: the monitor, its broker, the rig's reports and the control loop. `isCurrent`: the last report still holds.
export function statusNow(monitor, run) {
  const doubt = (state, text, tone = "alarm") => ({ state, tone, text, isCurrent: false });
  if (run?.isRecord) return doubt("record", "This is a record of an earlier run, and says nothing of the rig now.", "neutral");
  if (monitor.error || performance.now() - monitor.askedAt > 1000 * UNANSWERED_S) {
    return doubt("unknown", "No news from shred-edge monitor, so none of the rig. Is it still running?");
  }
  if (monitor.fault) return doubt("unknown", `The monitor cannot hear the rig: ${monitor.fault}`);
  if (!run) return doubt("no rig", monitor.source ? `Listening to ${monitor.source}. No rig has sent telemetry yet.` : "", "neutral");

  const { entry, latest, about, rows } = run;
  if (!entry) return doubt("unknown", "The monitor no longer hears this run.");
  if (entry.state === "ended") return doubt("ended", "This run has ended, or has lost the broker.", "neutral");
  if (!isReporting(entry)) {
    const since = `${latest ? "Nothing has been heard" : "This run is announced, but has sent no report"} for ${elapsed(entry.silent_s)}.`;
    return doubt("silent", `${since} The rig may be frozen, off or cut off. Check its actuators.`);
  }
  if (!latest) return doubt("unknown", "Waiting for this run's first report.", "neutral");

  const idle = run.idleSeconds;
  if (idle === null && inControl(latest)) return doubt("unknown", "The rig reports, but no tick has been seen yet.", "neutral");
  if (idle > SILENT_S + 2 * about.period_s && (inControl(latest) || !about.lockstep)) {
    const cause = about.lockstep ? "In lockstep, it waits for the next reading." : "Check the actuators, which get no commands.";
    return doubt("stalled", `The control loop has made no tick for ${elapsed(idle)}. ${cause}`);
  }

  // The worst of the last report, so that a fault between two reports is not missed.
  const present = { ...(rows.at(-1)?.mode === latest.mode && rows.at(-1)), mode: latest.mode, reason: latest.reason, unheard: latest.unheard };
  const worst = latest.rows.reduceRight((a, b) => (MODES.indexOf(b.mode) > MODES.indexOf(a.mode) ? b : a), present);
  const down = (latest.links ?? []).filter((link) => !link.up).map((link) => link.name);
  const warning = latest.warning ? ` Warning: ${latest.warning}.` : "";
  const text = explain(worst, about.sensors) + (down.length ? ` Down: ${list(down)}.` : "") + warning;
  return { state: worst.mode, tone: worst.mode === "live" && (down.length || warning) ? "partial" : worst.mode, text, isCurrent: true };
}

function elapsed(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}
