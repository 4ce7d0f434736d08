// Alarms, which are worked out for the rows in view, and past alerts, which a watch sent at the time.

import { roundLength } from "../chart/axis.js";
import { setMarks } from "../chart/marks.js";
import { ask } from "../core/api.js";
import { received } from "../core/clock.js";
import { byId, element, fill } from "../core/dom.js";
import { freshness } from "../core/scene.js";
import { Slot } from "../core/slot.js";
import { clamp, lengthOf } from "../core/spans.js";
import { brief, count, listed } from "../core/words.js";
import { baselineEdits, warningsOf } from "./baselines.js";
import { cautions, unsaid } from "./cautions.js";
import { findingList } from "./findings.js";

/** @import {Finding, Scene, SentTime, Span, Warned} from "../core/types.js" */
/**
 * @typedef {Warned & {start: SentTime[], end: SentTime[], n_rows: number[], alarm: boolean[],
 *   suspects: string[][]}} Check
 * @typedef {{id: string, event: string, baseline: string, first_time: SentTime, last_time: SentTime,
 *   blame: string[], kind?: string}} Alert
 */

const MOST_WINDOWS = 200n;
const LEAST_WINDOWS = 20n;
const LEAST_WINDOW_ROWS = 20n;

const [alarmBox, alertBox] = [byId("alarms"), byId("alerts")];
const alarmSlot = new Slot(alarmBox, (explanation) => {
  fill(alarmBox, explanation);
  setMarks("alarms", []);
});
const alertSlot = new Slot(alertBox);

/** @param {Scene} scene */
export function drawAlarms({ stream, state, clock, view, extent, cause }) {
  if (state.baseline === null) {
    alarmSlot.reset();
    setMarks("alarms", []);
    return;
  }
  if (cause === "drag") return; // a check reads every row in view
  const shortest = (LEAST_WINDOW_ROWS * lengthOf(extent)) / BigInt(stream.n_rows);
  // Where rows come in bursts their mean step says little, so there is a least number of windows too.
  const least = clamp(shortest, lengthOf(view) / MOST_WINDOWS, lengthOf(view) / LEAST_WINDOWS);
  const length = roundLength(least, clock) ?? least;
  const window = clock.countsRows ? Number(length) : `${length}ns`;
  const entries = { stream: stream.name, name: state.baseline, ...clock.bounds(view) };
  alarmSlot.run([entries, freshness(view), baselineEdits(), clock], cause, async (signal) => {
    /** @type {Check} */
    const check = await ask("check", { ...entries, window }, signal);
    return () => {
      const findings = alarmsOf(check);
      const heading = element("h3", {}, `${findings.length > 0 ? count(findings.length, "alarm") : "Alarms"} in view`);
      const warnings = unsaid(check.warnings, warningsOf(entries.name));
      fill(alarmBox, heading, ...cautions({ ...check, warnings }), ...findingList(findings, "All of it looks normal."));
      setMarks("alarms", findings);
    };
  });
}

/**
 * Joins neighbouring windows in alarm, and blames the sensors that they suspect most.
 * @param {Check} check
 * @returns {Finding[]}
 */
function alarmsOf(check) {
  /** @type {{span: Span, votes: Map<string, number>}[]} */
  const runs = [];
  check.alarm.forEach((isAlarm, at) => {
    if (!isAlarm) return;
    const [start, end] = [received(check.start[at]), received(check.end[at])];
    if (runs.at(-1)?.span.end !== start) runs.push({ span: { start, end }, votes: new Map() });
    const { span, votes } = runs[runs.length - 1];
    span.end = end;
    for (const [rank, name] of check.suspects[at].entries()) votes.set(name, (votes.get(name) ?? 0) + 1 / (rank + 1));
  });
  return runs.reverse().map(({ span, votes }) => {
    const sensors = [...votes]
      .sort((a, b) => b[1] - a[1])
      .map(([name]) => name)
      .slice(0, 3);
    return { span, kind: "alarm", sensors, ...blamed(sensors) };
  });
}

/** @param {string[]} sensors Worst first. */
function blamed([first, ...others]) {
  return {
    title: first === undefined ? "Not normal" : `Look at ${brief(first)}`,
    detail: others.length > 0 ? `Then at ${listed(others.slice(0, 2))}.` : "",
  };
}

/** @param {Scene} scene */
export function drawAlerts({ stream, clock, view, extent, cause }) {
  if (cause === "drag") return;
  const entries = { stream: stream.name, ...clock.bounds(view) };
  alertSlot.run([entries, freshness(view), stream.alarms, clock], cause, async (signal) => {
    /** @type {Alert[]} */
    const messages = await ask("alerts", entries, signal);
    return () => {
      const latest = new Map(messages.map((alert) => [alert.id, alert])); // an end replaces its start
      const findings = [...latest.values()].reverse().map((alert) => alertFinding(alert, extent));
      const none = "None. A watch sends them as rows arrive.";
      fill(alertBox, element("h3", {}, "Alerts sent, in view"), ...findingList(findings, none));
      setMarks("alerts", findings);
    };
  });
}

/**
 * @param {Alert} alert
 * @param {Span} extent
 * @returns {Finding}
 */
function alertFinding({ event, baseline, first_time, last_time, blame, kind }, extent) {
  const [isOpen, start] = [event === "start", received(first_time)];
  const span = { start, end: isOpen && extent.end > start ? extent.end : received(last_time) + 1n };
  const { title, detail } = blamed(blame);
  return {
    span,
    kind: "alert",
    label: "!",
    title: { silent: "The stream went silent", stuck: `${listed(blame.slice(0, 1))} was stuck` }[kind ?? ""] ?? title,
    detail: `${detail} Judged by “${brief(baseline)}”.${isOpen ? " It has not ended." : ""}`,
    sensors: blame,
  };
}
