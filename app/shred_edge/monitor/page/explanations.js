// Modes and rejected readings, in words.

import { number } from "./dom.js";
import { isRejected } from "./run.js";

export const MODES = ["shadow", "live", "partial", "blind", "fallback", "waiting", "safe"]; // from least to most severe

const MAX_NAMES = 6;
const MAX_REJECTIONS = 2;
// By verdict: a word for a sensor's note, and the reason in full.
const REJECTIONS = {
  spike: ["a spike", "as a spike: too far from the forecast and the last good reading"],
  stuck: ["stuck", "as stuck: it kept repeating exactly while other sensors changed"],
  missing: ["too large", "as too large to be a measurement"],
  rejected: ["a spike or stuck", "as a spike or as stuck: this record does not say which"],
};

export const inControl = ({ mode }) => mode !== "waiting" && mode !== "safe";

export function list(names) {
  return names.slice(0, MAX_NAMES).join(", ") + (names.length > MAX_NAMES ? ` and ${names.length - MAX_NAMES} more` : "");
}

export const rejectionWord = (verdict) => REJECTIONS[verdict]?.[0] ?? verdict;

// Why a row has its mode, and why any of its readings were rejected.
export function explain(row, sensors, isPast = false) {
  const [is, are, stands] = isPast ? ["was", "were", "stood"] : ["is", "are", "stands"];
  const lacking = row.verdicts ? sensors.filter((_, sensor) => row.verdicts[sensor] !== "good") : [];
  const unreachable = row.unreachable ?? [];
  const awaited = [...(row.unheard?.length ? row.unheard : lacking), ...unreachable];
  const mode = {
    live: `Every sensor ${is} read.`,
    partial: `The forecast ${stands} in for ${list(lacking) || "some sensors"}.`,
    blind: `No sensor ${is} read. The forecast ${stands} in for all of them.`,
    shadow: `The incumbent ${is} driving. The policy's commands ${are} not sent.`,
    fallback: `The incumbent ${is} driving${row.reason ? `: ${row.reason}` : ""}.`,
    waiting: `Waiting to hear from ${list(awaited) || "every sensor"}.`,
    safe: `Actuators ${unreachable.length ? "that can be reached " : ""}${are} at their safe values${row.reason ? `: ${row.reason}` : ""}.`,
  }[row.mode];
  const rejections = sensors.flatMap((name, sensor) => {
    if (!row.verdicts || !isRejected(row, sensor)) return [];
    const verdict = row.verdicts[sensor];
    return `${name} read ${number(row.reading[sensor], 6)}, rejected ${REJECTIONS[verdict]?.[1] ?? `as ${verdict}`}.`;
  });
  return [mode, ...rejections.slice(0, MAX_REJECTIONS)].join(" ");
}
