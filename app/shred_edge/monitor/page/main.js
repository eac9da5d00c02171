// The page's entry point: redraws the status and the dashboard, and handles the user's input.

import { Dashboard } from "./dashboard.js";
import { byId, duration, setText } from "./dom.js";
import { keyOf } from "./run.js";
import { Source } from "./source.js";
import { isReporting, statusNow } from "./status.js";
import { Timeline } from "./timeline.js";

const POLL_MS = 250;
const FRAME_MS = 100;
const KEY_STEPS = { ArrowLeft: -1, ArrowRight: 1 };
const SLIDER_KEY_STEPS = { ...KEY_STEPS, ArrowDown: -1, ArrowUp: 1 };

const source = new Source();
let run, timeline, dashboard; // those on show
let isKept = false; // the user chose this run, or has used the page since it stopped

const isExamined = () => Boolean(run) && (isKept || !getSelection().isCollapsed || (timeline.isLookingBack && !run.isRecord));

// Replaces the panels' contents. The controls stay, and so keep the focus.
function show(next) {
  const { about, entry, isRecord } = next;
  document.body.style.minHeight = `${scrollY + innerHeight}px`; // or shorter panels would scroll the page
  dashboard = new Dashboard(about, isRecord, { point, pick });
  [run, timeline] = [next, new Timeline(next)];
  const engine = about.engine && `${about.precision} on ${about.engine}`;
  const facts = [about.bundle && entry.topic, `period ${duration(about.period_s)}`, engine, about.lockstep && "lockstep"];
  setText(byId("name"), about.bundle ?? entry.topic);
  setText(byId("facts"), facts.filter(Boolean).join(" · "));
  if (isRecord) byId("span").value = "Infinity";
  timeline.span = Number(byId("span").value);
  byId("dashboard").hidden = false;
}

// Options are changed in place, since replacing them would close the menu under the user's hand.
function listRuns() {
  const select = byId("runs");
  const labels = new Map(source.monitor.runs.map((entry) => [keyOf(entry), `${entry.number}: ${entry.topic}`]));
  for (const option of [...select.options]) {
    if (!labels.delete(option.value) && option.value !== run?.key) option.remove();
  }
  for (const [key, label] of labels) select.add(new Option(label, key));
  const key = source.wanted ?? run?.key;
  if (select.value !== key) select.value = key;
  select.hidden = !run || run.isRecord;
}

function showStatus({ state, tone, text }) {
  byId("now").className = tone;
  setText(byId("mode"), state);
  setText(byId("meaning"), text);
  byId("successor").hidden = !source.successor || !isExamined();
  document.title = `${state} · ${byId("name").textContent}`;
}

// The status comes first, so that no failure to draw a chart can leave an old one standing.
function draw(seconds = 0) {
  const status = statusNow(source.monitor, source.run);
  showStatus(status);
  if (source.run && source.run !== run) show(source.run);
  if (!run) return;
  const { rows } = run;
  if (rows.length) {
    timeline.advance(seconds, status.isCurrent);
    Object.assign(byId("seek"), { min: rows[0].time, max: rows.at(-1).time, value: timeline.time });
  }
  const row = rows[timeline.index];
  const tense = row && timeline.isLookingBack ? "past" : status.isCurrent ? "present" : "stale";
  dashboard.show(timeline.view, row, tense, run.latest);
  setText(byId("play"), isPlaying() ? "Pause" : canFollow() ? "Go live" : "Play");
}

// Whether the run may yet send more rows.
const canFollow = () => run.entry?.state === "live";
const isPlaying = () => (timeline.following ? canFollow() : timeline.playing);

async function poll() {
  await source.refresh(isExamined);
  setTimeout(poll, POLL_MS);
  draw(); // in a hidden tab, whose title still shows the state, the browser holds back `setInterval`
  listRuns();
}

// Makes an input handler, which runs only if there is a run, and whose effect shows at once.
function control(action) {
  return (argument) => {
    if (!run) return;
    action(argument);
    draw();
  };
}

function keepIfStopped() {
  if (run && !isReporting(run.entry)) isKept = true;
}

function point(place) {
  timeline.pointer = place;
  keepIfStopped();
}

function pick(place) {
  timeline.pointer = place;
  timeline.step(0);
  draw();
}

function onKey(event) {
  const count = (event.target === byId("seek") ? SLIDER_KEY_STEPS : KEY_STEPS)[event.key];
  if (!count || event.altKey || event.ctrlKey || event.metaKey || event.target instanceof HTMLSelectElement) return;
  event.preventDefault();
  timeline.step(event.shiftKey ? 10 * count : count);
}

function togglePlay() {
  if (isPlaying()) return timeline.pauseAt(timeline.time);
  if (!canFollow()) return timeline.play();
  timeline.follow();
  isKept = false;
}

function showSuccessor() {
  if (source.successor) source.wanted = keyOf(source.successor);
  isKept = false;
  byId("play").focus({ preventScroll: true }); // this button is about to be hidden
}

for (const type of ["pointerdown", "wheel", "keydown"]) addEventListener(type, keepIfStopped, { passive: true });
addEventListener("keydown", control(onKey));
byId("back").onclick = control(() => timeline.step(-1));
byId("forward").onclick = control(() => timeline.step(1));
byId("play").onclick = control(togglePlay);
byId("seek").oninput = control((event) => timeline.pauseAt(Number(event.target.value)));
byId("span").onchange = control((event) => timeline.setSpan(Number(event.target.value)));
byId("runs").onchange = (event) => ([source.wanted, isKept] = [event.target.value, true]);
byId("successor").onclick = showSuccessor;
document.addEventListener("visibilitychange", () => draw());
document.addEventListener("freeze", () => showStatus({ state: "unknown", tone: "neutral", text: "The browser has suspended this tab." }));
setInterval(() => draw(FRAME_MS / 1000), FRAME_MS);
poll();
