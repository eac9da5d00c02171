// One run's panels, which show a stretch of time and one moment of it.

import { Plot, Strip, stretches } from "./charts.js";
import { byId, duration, element, number, setText } from "./dom.js";
import { explain, inControl, MODES, rejectionWord } from "./explanations.js";
import { Field } from "./field.js";
import { isRejected } from "./run.js";

const TIMES = { interval_s: "Between ticks", latency_s: "Until command", busy_s: "Whole tick" };
const MAX_LISTED = 4; // an actuator with more values comes as their minimum, root mean square and maximum

const HINT = "Point at a chart or tap it to look back. The ← and → keys step one tick.";

const count = (value) => value.toLocaleString("en");

export class Dashboard {
  constructor(about, isRecord, input) {
    Object.assign(this, { about, input, drawnView: null, drawnRow: null, drawnLinks: null });
    this.ribbon = new Plot(MODES, input);
    this.axis = Array.from({ length: 5 }, () => element("span"));
    byId("ribbon").replaceChildren(this.ribbon.svg, element("div", "axis", ...this.axis));
    this.sensors = about.sensors.map((name) => new Strip(name, ["idle", "forecast", "trace", "filled", "rejected"], input));
    const commands = about.actuators.flatMap((actuator, index) => this.commandStrips(actuator, index));
    const estimated = about.estimates.flatMap((estimate, index) => this.estimateStrips(estimate, index));
    const times = Object.keys(TIMES).slice(0, isRecord ? 1 : undefined);
    const timing = times.map((key) => this.series(TIMES[key], (row) => row[key], { format: duration }));
    this.others = [...commands, ...estimated, ...timing];
    for (const [id, strips] of Object.entries({ sensors: this.sensors, commands, estimated, timing })) {
      byId(id).replaceChildren(...strips.map((strip) => strip.node));
    }
    this.pictured = about.estimates.findIndex((estimate) => estimate.picture);
    const pictured = about.estimates[this.pictured];
    this.field = pictured && new Field(pictured.picture, byId("field"), byId("ramp"));
    setText(byId("field-name"), pictured ? `Estimated ${pictured.name}` : "Estimates");
    setText(byId("field-note"), isRecord && !about.estimates.length ? "Give --bundle to see any that it has" : "");
    byId("picture").hidden = !pictured;
    byId("estimates").hidden = !isRecord && !pictured && !estimated.length;
    for (const part of document.querySelectorAll(".shared")) part.hidden = !about.shares_rig;
    byId("health").hidden = isRecord;
    byId("field").classList.add("stale");
  }

  // `row` is the moment to show, if there is any yet, and `latest` the last report. `tense` is "present" while the page
  // follows a rig that is heard, "stale" while it follows one that is not, and "past" while the user looks back.
  show(view, row, tense, latest) {
    byId("dashboard").className = tense;
    this.showLinks((tense === "past" ? row.report : (latest ?? row?.report))?.links ?? [], tense);
    setText(byId("clock"), row ? clock(row) : "No tick yet");
    setText(byId("moment"), row ? this.describe(row, tense) : "");
    setText(byId("viewing"), tense === "past" ? `The panels show ${clock(row)}` : "");
    setText(byId("counts"), row ? tickCounts(row) : "");
    setText(byId("links-note"), tense === "past" ? `at ${row.time.toFixed(2)} s` : "");
    if (!row) return;
    if (view !== this.drawnView) this.draw(view);
    this.point(view, row);
  }

  series(name, pick, { format = null, bounds = [], note = "", beside = {} } = {}) {
    const strip = new Strip(name, ["idle", "bound", "trace", ...Object.keys(beside)], this.input, format);
    return Object.assign(strip, { pick, bounds, beside, remark: note });
  }

  commandStrips({ name, size }, index) {
    const part = (place) => (row) => row.commands[index][place];
    const both = (place) => ({ incumbent: (row) => row.incumbent[index], policy: (row) => row.policy[index][place] });
    const beside = (place) => (this.about.shares_rig ? both(place) : {});
    if (size <= MAX_LISTED) return named(name, size).map((each, place) => this.series(each, part(place), { beside: beside(place) }));
    return [this.series(name, part(1), { bounds: [part(0), part(2)], note: `RMS of ${count(size)} values`, beside: beside(1) })];
  }

  estimateStrips({ name, size, rank, picture }, index) {
    if (picture || size !== rank) return [];
    return named(name, size).map((each, place) => this.series(each, (row) => row.estimates?.[index][place]));
  }

  draw(view) {
    this.drawnView = view;
    for (const mode of MODES) this.ribbon.set(mode, stretches(view, (row) => row.mode === mode));
    const decimals = view.end - view.start > 20 ? 0 : view.end - view.start > 1 ? 1 : 3;
    this.axis.forEach((label, index) => setText(label, `${(view.start + (index * (view.end - view.start)) / 4).toFixed(decimals)} s`));
    const idle = stretches(view, (row) => !inControl(row));
    this.sensors.forEach((strip, index) => {
      const isFilled = (row) => row.verdicts[index] !== "good" && row.used[index] !== null;
      const value = (row) => row.used[index] ?? row.reading[index];
      strip.fit(view, value);
      strip.set("idle", idle);
      strip.set("forecast", stretches(view, isFilled));
      strip.set("trace", strip.line(view, value, (from, to) => !isFilled(from) && !isFilled(to)));
      strip.set("filled", strip.line(view, value, (from, to) => isFilled(from) || isFilled(to)));
      strip.set("rejected", strip.dots(view, (row) => (isRejected(row, index) ? row.reading[index] : null)));
    });
    for (const strip of this.others) {
      strip.fit(view, strip.pick, ...strip.bounds, ...Object.values(strip.beside));
      strip.set("idle", idle);
      strip.set("bound", strip.bounds.map((pick) => strip.line(view, pick)).join(""));
      strip.set("trace", strip.line(view, strip.pick));
      for (const [who, pick] of Object.entries(strip.beside)) strip.set(who, strip.line(view, pick));
    }
  }

  point(view, row) {
    for (const plot of [this.ribbon, ...this.sensors, ...this.others]) plot.setCursor(view, row.time);
    this.sensors.forEach((strip, index) => {
      strip.showValue(row.used[index] ?? row.reading[index], faultCounts(row, index));
      strip.node.classList.toggle("troubled", row.verdicts[index] !== "good");
    });
    for (const strip of this.others) {
      const beside = Object.entries(strip.beside).map(([who, pick]) => `${who} ${number(pick(row), 4)}`);
      strip.showValue(strip.pick(row), [strip.remark, ...beside].filter(Boolean).join(", "));
    }
    if (this.field && row !== this.drawnRow) this.drawField(row);
  }

  drawField(row) {
    this.drawnRow = row;
    byId("field").classList.toggle("stale", !row.estimates);
    const kind = this.field.components > 1 ? "magnitude and direction" : "";
    setText(byId("field-note"), row.estimates ? kind : "no estimate while not in control");
    if (!row.estimates) return;
    this.field.draw(row.estimates[this.pictured]);
    setText(byId("low"), number(this.field.low, 3));
    setText(byId("high"), number(this.field.high, 3));
  }

  describe(row, tense) {
    if (tense === "present") return HINT;
    const opening = tense === "past" ? "Looking back: the mode was" : "At the last tick heard, the mode was";
    return `${opening} ${row.mode}. ${explain(row, this.about.sensors, true)}`;
  }

  showLinks(links, tense) {
    const drawn = JSON.stringify([links, tense]);
    if (drawn !== this.drawnLinks) byId("links").replaceChildren(...links.map((link) => linkItem(link, tense)));
    this.drawnLinks = drawn;
  }
}

function clock({ step, ticks, time }) {
  const steps = ticks > 1 ? `worst of steps ${count(step - ticks + 1)}–${count(step)}` : `step ${count(step)}`;
  return `${steps} · ${time.toFixed(2)} s`;
}

function tickCounts({ total, report }) {
  return `${count(total)} ticks${report.skipped === undefined ? "" : `, ${count(report.skipped)} skipped`}`;
}

function faultCounts({ filled, rejected, rejections, total }, sensor) {
  const [parts, last] = [[], rejections[sensor]];
  if (filled[sensor]) parts.push(`${number(Math.min((100 * filled[sensor]) / total, 100), 2)}% forecast`);
  if (rejected[sensor]) parts.push(`${count(rejected[sensor])} rejected`);
  if (last) parts.push(`last at step ${count(last.step)}: ${rejectionWord(last.verdict)}`);
  return parts.join(", ");
}

function named(name, size) {
  return Array.from({ length: size }, (_, place) => (size === 1 ? name : `${name}[${place}]`));
}

// A link is green, and "up", only in the present.
function linkItem({ name, up, fault, dropped }, tense) {
  const counts = Object.entries(dropped).map(([kind, total]) => `${count(total)} ${kind}`);
  const reported = up ? "up" : `down${fault ? `: ${fault}` : ""}`;
  const state = { present: reported, past: `was ${reported}`, stale: up ? "unknown" : `unknown, last ${reported}` }[tense];
  const detail = `${state} · ${counts.length ? `dropped: ${counts.join(", ")}` : "nothing dropped"}`;
  const tone = !up ? "safe" : tense === "present" ? "live" : "neutral";
  return element("li", tone, element("b", "", name), element("small", "", detail));
}
