// Charts against time. A view is {rows, start, end, period}: the rows to draw, and the times at the edges.

import { element, number, setText } from "./dom.js";

const SVG = "http://www.w3.org/2000/svg";
const WIDTH = 1000;
const HEIGHT = 100;
const STALL_S = 0.5;

// An SVG with one path for each named layer. A place on it runs from 0 to 1. `input.point` gets the pointer's place,
// or null when it leaves, and `input.pick` the place of a click, a tap or the end of a drag.
export class Plot {
  constructor(layers, input) {
    this.svg = document.createElementNS(SVG, "svg");
    this.svg.setAttribute("viewBox", `0 0 ${WIDTH} ${HEIGHT}`);
    this.svg.setAttribute("preserveAspectRatio", "none");
    this.paths = {};
    for (const name of [...layers, "cursor"]) {
      this.paths[name] = this.svg.appendChild(document.createElementNS(SVG, "path"));
      this.paths[name].setAttribute("class", name);
    }
    const place = (event) => {
      const box = this.svg.getBoundingClientRect();
      return Math.min(Math.max((event.clientX - box.left) / box.width, 0), 1);
    };
    this.svg.onpointerdown = this.svg.onpointermove = (event) => input.point(place(event));
    this.svg.onpointerup = (event) => event.button === 0 && input.pick(place(event));
    this.svg.onpointerleave = () => input.point(null); // also once a touch turns into scrolling
  }

  set(layer, commands) {
    this.paths[layer].setAttribute("d", commands);
  }

  setCursor(view, time) {
    this.set("cursor", `M${x(view, time)} 0V${HEIGHT}`);
  }
}

// A name and a value beside a plot, and a note below them.
export class Strip extends Plot {
  constructor(name, layers, input, format = null) {
    super(layers, input);
    this.format = format;
    this.digits = 3;
    [this.value, this.note] = [element("span", "value"), element("small", "note")];
    [this.high, this.low] = [element("span"), element("span")];
    const label = element("div", "label", element("span", "name", name), this.value);
    label.title = name;
    this.node = element("div", "strip", label, this.svg, element("div", "range", this.high, this.low), this.note);
  }

  // Fits the scale to what `pickers` give of each row.
  fit(view, ...pickers) {
    let [low, high] = [Infinity, -Infinity];
    for (const row of view.rows) {
      for (const pick of pickers) {
        const value = pick(row);
        if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
      }
    }
    const offset = Math.max(Math.abs(low), Math.abs(high)) / (high - low); // as of 101,325 ± 0.01 Pa
    this.digits = Number.isFinite(offset) ? Math.min(Math.max(3, 2 + Math.ceil(Math.log10(offset))), 8) : 3;
    const format = this.format ?? ((value) => number(value, this.digits));
    setText(this.high, format(high));
    setText(this.low, format(low));
    const share = (value) => (high > low ? Math.min(Math.max((value - low) / (high - low), 0), 1) : 0.5);
    this.y = (value) => (HEIGHT * (0.92 - 0.84 * share(value))).toFixed(1);
  }

  // `joins` says whether to draw from one row to the next.
  line(view, pick, joins = () => true) {
    let [commands, before, drawing] = ["", null, false];
    for (const row of view.rows) {
      const value = pick(row);
      const here = Number.isFinite(value) ? { row, at: `${x(view, row.time)} ${this.y(value)}` } : null;
      const joined = here && before && !isGap(view, before.row, row) && joins(before.row, row);
      if (joined) commands += `${drawing ? "" : `M${before.at}`}L${here.at}`;
      else if (here && joins(row, row)) commands += `M${here.at}h0`;
      [before, drawing] = [here, joined];
    }
    return commands;
  }

  dots(view, pick) {
    const marked = view.rows.filter((row) => Number.isFinite(pick(row)));
    return marked.map((row) => `M${x(view, row.time)} ${this.y(pick(row))}h0`).join("");
  }

  showValue(value, note = "") {
    setText(this.value, this.format ? this.format(value) : number(value, this.digits + 1));
    setText(this.note, note);
  }
}

// A rectangle over each stretch of rows that pass `test`.
export function stretches(view, test) {
  let [commands, first] = ["", null];
  view.rows.forEach((row, index) => {
    if (!test(row)) return;
    first ??= row;
    const next = view.rows[index + 1];
    if (next && test(next) && !isGap(view, row, next)) return;
    const left = x(view, first.time - (first.ticks - 0.5) * view.period);
    const right = next && !isGap(view, row, next) ? next.time - (next.ticks - 0.5) * view.period : row.time + view.period / 2;
    commands += `M${left} 0V${HEIGHT}H${Math.max(x(view, right), Number(left) + 1)}V0Z`;
    first = null;
  });
  return commands;
}

const x = (view, time) => ((WIDTH * (time - view.start)) / (view.end - view.start)).toFixed(1);

// Whether ticks are missing between two rows: they were not reported, or the loop stood still.
function isGap(view, row, next) {
  return next.step - next.ticks > row.step || next.time - row.time > STALL_S + 2 * next.ticks * view.period;
}
