// Which moment of a run is on show, and which stretch of time around it.

const LAG_S = 0.7; // rows come in batches, and are played out at their own pace from this far behind

// `time` is the chosen moment, and `end` the right edge of the charts. While `following`, both keep up with the rig.
// `pointer` is the pointer's place on a chart, from 0 to 1, or null. It overrides `time` for as long as it is there.
export class Timeline {
  constructor(run) {
    Object.assign(this, { rows: run.rows, period: run.about.period_s, pointer: null, span: Infinity, view: null });
    this.playing = this.following = !run.isRecord;
    this.time = this.end = run.isRecord ? Infinity : 0;
  }

  get isLookingBack() {
    return !this.following || this.pointer !== null;
  }

  get index() {
    const { view, pointer } = this;
    return indexAt(this.rows, pointer === null || !view ? this.time : view.start + pointer * (view.end - view.start));
  }

  // Lets `seconds` pass, and renews `view` if the charts must be drawn again. There must be rows.
  advance(seconds, isGrowing) {
    const [first, last] = [this.rows[0].time, this.rows.at(-1).time];
    if (this.playing) this.time += seconds;
    if (this.following) this.time = this.end = Math.max(this.time, last - (isGrowing ? LAG_S : 0));
    this.time = clamp(this.time, first, last);
    if (this.time === last && !this.following) this.playing = false;
    this.end = clamp(this.end, this.time, Math.min(this.time + this.span, last));
    const start = Math.max(this.end - this.span, first);
    const end = Math.max(this.end, Math.min(start + this.span, this.following ? last : this.end), start + this.period);
    if (start === this.view?.start && end === this.view.end) return;
    const rows = this.rows.slice(indexAt(this.rows, start), indexAt(this.rows, end) + 2);
    this.view = { rows, start, end, period: this.period };
  }

  // Shows this many seconds, around the chosen moment.
  setSpan(span) {
    const first = this.rows[0]?.time ?? 0;
    Object.assign(this, { span, end: Math.max(this.time + span / 2, first + span) });
  }

  pauseAt(time) {
    const end = this.view?.end ?? this.end;
    Object.assign(this, { time, end, playing: false, following: false, pointer: null });
  }

  // Pauses so many rows after the one on show.
  step(count) {
    if (this.rows.length) this.pauseAt(this.rows[clamp(this.index + count, 0, this.rows.length - 1)].time);
  }

  follow() {
    Object.assign(this, { playing: true, following: true, pointer: null });
  }

  // Plays from the chosen moment, or from the start if that is the last.
  play() {
    if (this.time >= this.rows.at(-1)?.time) this.time = this.rows[0].time;
    Object.assign(this, { playing: true, following: false });
  }
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// The index of the last row at or before `time`, or else of the first.
function indexAt(rows, time) {
  let [low, high] = [0, rows.length - 1];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    [low, high] = rows[middle].time <= time ? [middle, high] : [low, middle - 1];
  }
  return low;
}
