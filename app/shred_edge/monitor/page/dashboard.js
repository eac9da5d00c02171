// One run's panels. `draw` shows a stretch of time, `point` one row of it, and `report` the latest message.

import { Plot, Strip, stretches } from "./charts.js";
import { byId, duration, element, number, setText } from "./dom.js";
import { Field } from "./field.js";

const MODES = ["live", "partial", "blind", "waiting", "safe"];
const TIMES = { interval_s: "Between ticks", latency_s: "Until command", busy_s: "Whole tick" };
const MAX_LISTED = 4; // an actuator with more values comes as their minimum, root mean square and maximum

const inControl = (row) => row.mode !== "waiting" && row.mode !== "safe";

export class Dashboard {
  constructor(about, isRecord, onPoint) {
    Object.assign(this, { about, onPoint, message: {}, drawn: null });
    this.ribbon = new Plot(MODES, onPoint);
    this.axis = Array.from({ length: 5 }, () => element("span"));
    byId("ribbon").replaceChildren(this.ribbon.svg, element("div", "axis", ...this.axis));
    this.sensors = about.sensors.map((name) => new Strip(name, ["idle", "forecast", "trace", "filled", "rejected"], onPoint));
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
    byId("health").hidden = isRecord;
  }

  series(name, pick, { format = null, bounds = [], note = "" } = {}) {
    return Object.assign(new Strip(name, ["idle", "bound", "trace"], this.onPoint, format), { pick, bounds, remark: note });
  }

  commandStrips({ name, size }, index) {
    const part = (place) => (row) => row.commands[index][place];
    if (size <= MAX_LISTED) return named(name, size).map((each, place) => this.series(each, part(place)));
    return [this.series(name, part(1), { bounds: [part(0), part(2)], note: `RMS of ${size.toLocaleString("en")} values` })];
  }

  estimateStrips({ name, size, rank, picture }, index) {
    if (picture || size !== rank) return [];
    return named(name, size).map((each, place) => this.series(each, (row) => row.estimates?.[index][place]));
  }

  draw(view) {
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
      strip.set("rejected", strip.dots(view, (row) => (row.verdicts[index] === "good" ? null : row.reading[index])));
    });
    for (const strip of this.others) {
      strip.fit(view, strip.pick, ...strip.bounds);
      strip.set("idle", idle);
      strip.set("bound", strip.bounds.map((pick) => strip.line(view, pick)).join(""));
      strip.set("trace", strip.line(view, strip.pick));
    }
  }

  point(view, row) {
    for (const plot of [this.ribbon, ...this.sensors, ...this.others]) plot.setCursor(view, row.time);
    setText(byId("clock"), `step ${row.step.toLocaleString("en")} · ${row.time.toFixed(2)} s`);
    this.sensors.forEach((strip, index) => {
      strip.showValue(row.used[index] ?? row.reading[index], this.faultCounts(index));
      strip.node.classList.toggle("troubled", row.verdicts[index] !== "good");
    });
    for (const strip of this.others) strip.showValue(strip.pick(row), strip.remark);
    if (this.field && row !== this.drawn) this.drawField(row);
  }

  drawField(row) {
    this.drawn = row;
    byId("field").classList.toggle("stale", !row.estimates);
    const kind = this.field.components > 1 ? "magnitude and direction" : "";
    setText(byId("field-note"), row.estimates ? kind : "no estimate while not in control");
    if (!row.estimates) return;
    this.field.draw(row.estimates[this.pictured]);
    setText(byId("low"), number(this.field.low, 3));
    setText(byId("high"), number(this.field.high, 3));
  }

  faultCounts(sensor) {
    const { filled, rejected, ticks } = this.message;
    const parts = [];
    if (filled[sensor]) parts.push(`${number((100 * filled[sensor]) / ticks, 2)}% forecast`);
    if (rejected[sensor]) parts.push(`${rejected[sensor]} rejected`);
    return parts.join(", ");
  }

  report(message) {
    this.message = message;
    const skipped = message.skipped === undefined ? "" : `, ${message.skipped} skipped`;
    setText(byId("counts"), `${message.ticks.toLocaleString("en")} ticks${skipped}`);
    const links = JSON.stringify(message.links);
    if (links !== this.links) byId("links").replaceChildren(...(message.links ?? []).map(linkItem));
    this.links = links;
  }

  // Why the run is in that mode. With no row, as of the latest message.
  explain(mode, row) {
    const list = (names) => names.slice(0, 6).join(", ") + (names.length > 6 ? ` and ${names.length - 6} more` : "");
    const { reason, unheard } = this.message.mode === mode ? this.message : {};
    const lacking = row ? this.about.sensors.filter((_, index) => row.verdicts[index] !== "good") : [];
    return {
      live: "Every sensor is read.",
      partial: `The forecast stands in for ${list(lacking) || "some sensors"}.`,
      blind: "No sensor is read. The forecast stands in for all of them.",
      waiting: `Waiting to hear from ${list(unheard ?? lacking) || "every sensor"}.`,
      safe: `Actuators are at their safe values${reason ? `: ${reason}` : ""}.`,
    }[mode];
  }
}

function named(name, size) {
  return Array.from({ length: size }, (_, place) => (size === 1 ? name : `${name}[${place}]`));
}

function linkItem({ name, up, fault, dropped }) {
  const counts = Object.entries(dropped).map(([kind, count]) => `${count.toLocaleString("en")} ${kind}`);
  const state = up ? "up" : `down${fault ? `: ${fault}` : ""}`;
  const detail = `${state} · ${counts.length ? `dropped: ${counts.join(", ")}` : "nothing dropped"}`;
  return element("li", up ? "live" : "safe", element("b", "", name), element("small", "", detail));
}
