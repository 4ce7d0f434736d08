// The condition that narrows an analysis to some rows, such as those in which the machine ran.

import { button, choice, element, field, form, note, openDialog } from "../core/dom.js";
import { currentScene } from "../core/scene.js";
import { currentState, update } from "../core/state.js";

/** @import {Where} from "../core/types.js" */

/**
 * @param {string} sensor
 * @param {Where[string]} test
 */
function testText(sensor, test) {
  if (!Array.isArray(test)) return `${sensor} = ${test}`;
  const [low, high] = test;
  if (high === null) return `${sensor} ≥ ${low}`;
  return low === null ? `${sensor} < ${high}` : `${low} ≤ ${sensor} < ${high}`;
}

/** @param {Where} where */
export function conditionText(where) {
  return Object.entries(where)
    .map(([sensor, test]) => testText(sensor, test))
    .join(" and ");
}

/**
 * Whether all values from `min` to `max` pass a test.
 * @param {Where[string]} test
 * @param {number | null} min
 * @param {number | null} max
 */
export function passes(test, min, max) {
  if (min === null || max === null) return true; // a sensor that is sent on change has no reading in most buckets
  if (!Array.isArray(test)) return min === test && max === test;
  return min >= (test[0] ?? -Infinity) && max < (test[1] ?? Infinity);
}

/** @param {Where | null} where */
export function conditionChips(where) {
  const parts = Object.entries(where ?? {});
  const chips = parts.map(([sensor, test]) => {
    const others = parts.filter(([each]) => each !== sensor);
    const remove = () => update({ where: others.length > 0 ? Object.fromEntries(others) : null });
    const text = testText(sensor, test);
    return button(`${text} ×`, remove, { className: "chip", ariaLabel: `Remove the condition ${text}` });
  });
  return [where && note("Only while"), ...chips, button(where ? "And…" : "Only while…", addCondition)];
}

function addCondition() {
  const { stream, shown } = currentScene();
  const sensor = choice([...new Set([...shown, ...stream.sensors])].map((name) => [name, name]));
  const relation = choice([
    ["least", "is at least"],
    ["below", "is below"],
    ["equal", "equals"],
  ]);
  const input = element("input", { type: "number", step: "any", required: true });

  /** A lower and an upper limit on one sensor add up to a band. */
  function apply() {
    const { where } = currentState();
    const [value, earlier] = [input.valueAsNumber, where?.[sensor.value]];
    let [low, high] = Array.isArray(earlier) ? earlier : [null, null];
    if (relation.value === "least") low = value;
    if (relation.value === "below") high = value;
    if (low !== null && high !== null && low >= high) throw new Error(`No value is at least ${low} and below ${high}.`);
    update({ where: { ...where, [sensor.value]: relation.value === "equal" ? value : [low, high] } });
    dialog.close();
  }

  const dialog = openDialog(
    "Only while…",
    note("Analyse only the rows that meet a condition, such as those in which the machine ran."),
    form(apply, "Apply", field("Sensor", sensor), field("Test", relation), field("Value", input)),
  );
}
