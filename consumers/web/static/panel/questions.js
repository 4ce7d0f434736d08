// The questions that one click asks about a range. A question keeps its range, so its answer stays while one visits
// what it found.

import { setMarks } from "../chart/marks.js";
import { ask } from "../core/api.js";
import { received, spanThrough } from "../core/clock.js";
import { button, byId, element, fill, note, refill } from "../core/dom.js";
import { currentScene } from "../core/scene.js";
import { Slot } from "../core/slot.js";
import { isSame, lengthOf } from "../core/spans.js";
import { update } from "../core/state.js";
import { brief, count, listed, reading } from "../core/words.js";
import { cautions } from "./cautions.js";
import { comparison } from "./comparison.js";
import { findingList } from "./findings.js";

/** @import {Child} from "../core/dom.js" */
/** @import {Finding, Scene, SentTime, Warned} from "../core/types.js" */
/** @typedef {{findings: Finding[], content: Child[]}} Answer */
/** @typedef {{title: string, takesCondition: boolean, answer: (result: any) => Answer}} Question */
/** @typedef {{start: SentTime, end: SentTime}} SentSpan */

/** @type {Map<string, Question>} By the name of the query. */
export const QUESTIONS = new Map([
  ["similar", { title: "When did it look like this?", takesCondition: false, answer: matches }],
  ["compare", { title: "How does it differ from another range?", takesCondition: true, answer: comparison }],
  ["changes", { title: "Where did it change?", takesCondition: true, answer: changes }],
  ["health", { title: "Which sensors are stuck, silent or spiking?", takesCondition: false, answer: faults }],
]);

const box = byId("answer");
const slot = new Slot(box, (explanation, error) => {
  const lacksReference = error.code === "empty_range" && currentScene().state.tab === "compare";
  const hint = "One of the two ranges has no rows. Select a range with rows before it, or choose another reference.";
  fill(box, lacksReference ? note(hint, "none") : explanation);
  setMarks("answer", []);
});
let openTab = "";

/** @param {Scene} scene */
export function drawQuestion({ state, stream, clock, range, analysed, cause }) {
  const { tab, reference, where } = state;
  if (tab !== openTab) {
    openTab = tab;
    slot.reset();
    setMarks("answer", []);
  }
  const question = QUESTIONS.get(tab);
  if (!question) return;
  const asked = state.asked ?? range;
  const [hasMoved, isComparing] = [!isSame(asked, range), tab === "compare"];
  const current = state.selection ? "the selection" : "the view";
  refill(byId("asked"), [tab, asked, hasMoved, current, reference, where, clock], () => [
    element("h3", {}, question.title),
    !hasMoved && isComparing && note("To choose the reference yourself, select a second range now."),
    hasMoved && note(`Asked about ${clock.spanText(asked)}.`),
    where && !question.takesCondition && note("This question uses all rows, whatever the condition."),
    element(
      "div",
      { className: "row" },
      hasMoved && button(`Ask about ${current}`, () => update({ asked: currentScene().range })),
      hasMoved && isComparing && button("Use it as the reference", () => update({ reference: currentScene().range })),
      reference && isComparing && button("Compare with the time before", () => update({ reference: null })),
    ),
  ]);
  const other = isComparing && reference && clock.bounds(reference);
  const entries = {
    stream: stream.name,
    ...clock.bounds(asked),
    sensors: analysed,
    ...(question.takesCondition && { where }),
    ...(other && { reference_start: other.start, reference_end: other.end }),
  };
  slot.run([entries, clock], cause, async (signal) => {
    /** @type {Warned} */
    const result = await ask(tab, entries, signal);
    return () => {
      const { findings, content } = question.answer(result);
      fill(box, ...cautions(result), ...content);
      setMarks("answer", findings);
    };
  });
}

/** @param {SentSpan} sent */
function spanOf({ start, end }) {
  return { start: received(start), end: received(end) };
}

/**
 * @param {(SentSpan & {distance: number})[]} result
 * @returns {Answer}
 */
function matches(result) {
  /** @type {Finding[]} */
  const findings = result.map((match, at) => ({
    span: spanOf(match),
    kind: "match",
    label: String(at + 1),
    title: at === 0 ? "Closest match" : `Match ${at + 1}`,
    detail: `Difference ${match.distance.toFixed(2)}`,
  }));
  const none = "No other stretch of the history is as long. Select a shorter range.";
  const key = note("The stretches with the most alike levels and relations. A difference of 0 is the same.");
  return { findings, content: [findings.length > 0 && key, ...findingList(findings, none)] };
}

/**
 * @param {{time: SentTime, size: number, sensors: string[]}[]} result
 * @returns {Answer}
 */
function changes(result) {
  /** @type {Finding[]} */
  const findings = result.map(({ time, size, sensors }, at) => ({
    span: spanThrough(time, time),
    kind: "change",
    label: String(at + 1),
    title: sensors.length > 0 ? `${listed(sensors)} changed` : "The sensors' relations changed",
    detail: `Size ${size.toFixed(1)}`,
    sensors,
  }));
  const key = note("The largest first. A size of 1 is about one sensor shifting by its usual spread.");
  return { findings, content: [findings.length > 0 && key, ...findingList(findings, "Nothing changed clearly.")] };
}

/**
 * @param {(SentSpan & {sensor: string, kind: string, n_rows: number, value: number | null})[]} result
 * @returns {Answer}
 */
function faults(result) {
  const { clock } = currentScene();
  /** @type {Finding[]} */
  const findings = result
    .toSorted((a, b) => b.n_rows - a.n_rows)
    .map((fault) => {
      const [span, value] = [spanOf(fault), reading(fault.value)];
      const what = { stuck: `stuck at ${value}`, spike: `spiked to ${value}` }[fault.kind] ?? "was silent";
      const time = clock.countsRows || fault.kind === "spike" ? "" : `${clock.lengthText(lengthOf(span))}, `;
      const detail = time + count(fault.n_rows, "row");
      return { span, kind: "fault", title: `${brief(fault.sensor)} ${what}`, detail, sensors: [fault.sensor] };
    });
  const key = note(`${count(findings.length, "fault")}, the longest first.`);
  const none = "No sensor was stuck, silent or spiking.";
  return { findings, content: [findings.length > 0 && key, ...findingList(findings, none)] };
}
