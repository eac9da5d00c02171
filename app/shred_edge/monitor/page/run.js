// One run's telemetry, as far as the page has received it.

const MAX_ROWS = 20000;
const MAX_ROWS_EXAMINED = 5 * MAX_ROWS; // so that new rows do not soon push out the ones being looked at
const REPORT_EVERY_S = 0.5;

export const keyOf = (entry) => `${entry.identity} ${entry.topic}`;

export const isRejected = (row, sensor) => row.verdicts[sensor] !== "good" && row.reading[sensor] !== null;

// `entry` is the run's item in the server's list, and `latest` its last `ticks` message. Each row is given all
// that was known at its moment: see `complete`.
export class Run {
  constructor(entry, about) {
    Object.assign(this, { entry, about, key: keyOf(entry), isRecord: entry.state === "record" });
    Object.assign(this, { rows: [], latest: null, count: 0, emptyReports: 0 });
  }

  // Starts again with a server that has newly learned of this run. Its rows stay, but the last report is no news.
  restart() {
    Object.assign(this, { latest: null, count: 0 });
  }

  // Takes in the server's answer: the messages past `count`.
  append({ count, messages }, isExamined) {
    this.count = count;
    for (const message of messages) {
      this.latest = message;
      this.emptyReports = message.rows.length ? 0 : this.emptyReports + 1;
      const report = { links: message.links, skipped: message.skipped };
      const lastChange = message.rows.findLastIndex((row) => row.mode !== message.mode);
      message.rows.forEach((row, index) => {
        // A rig of the first release gives reasons and counts only for the end of each message.
        row.filled ??= message.filled;
        row.rejected ??= message.rejected;
        if (index > lastChange) Object.assign(row, { reason: row.reason ?? message.reason, unheard: row.unheard ?? message.unheard });
        this.rows.push(this.complete(row, report));
      });
    }
    this.rows.splice(0, this.rows.length - (isExamined ? MAX_ROWS_EXAMINED : MAX_ROWS));
  }

  // Adds the report that carried the row, the ticks so far, and each sensor's last rejected reading.
  complete(row, report) {
    const before = this.rows.at(-1);
    const total = this.isRecord ? (before?.total ?? 0) + row.ticks : row.step + 1; // a record may have lost its start
    let rejections = before?.rejections ?? [];
    row.verdicts.forEach((verdict, sensor) => {
      if (isRejected(row, sensor)) rejections = Object.assign([...rejections], { [sensor]: { verdict, step: row.step } });
    });
    return Object.assign(row, { report, total, rejections });
  }

  // The time from the last tick to the last report, or null if no tick is known.
  get idleSeconds() {
    if (this.latest.idle_s !== undefined) return this.latest.idle_s;
    return this.rows.length ? this.emptyReports * REPORT_EVERY_S : null;
  }
}
