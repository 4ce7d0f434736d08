// Calling a range normal, and the list of such ranges: the stream's baselines.

import { setMarks } from "../chart/marks.js";
import { ask } from "../core/api.js";
import { received, SECOND, spanThrough } from "../core/clock.js";
import { button, byId, element, field, fill, form, note, openDialog, refill, toast } from "../core/dom.js";
import { currentScene } from "../core/scene.js";
import { Slot } from "../core/slot.js";
import { update } from "../core/state.js";
import { capital, count } from "../core/words.js";
import { cautions } from "./cautions.js";
import { conditionText } from "./condition.js";

/** @import {Finding, Scene, SentTime, Warned, Where} from "../core/types.js" */
/**
 * @typedef {Warned & {name: string, n_rows: number, first_time: SentTime, last_time: SentTime, watching: boolean,
 *   alarm_since: SentTime | null, rolling: boolean, where: Where | null}} Baseline
 */

const WIDE_LIMITS = 5; // the factor by which a fit's limits rose, from which the command line warns too

const box = byId("baselines");
const slot = new Slot(box);
/** @type {Baseline[]} */
let baselines = [];
let edits = 0;

/** Changes whenever this page changes a baseline. */
export function baselineEdits() {
  return edits;
}

/** @param {string} name */
export function warningsOf(name) {
  return baselines.find((baseline) => baseline.name === name)?.warnings ?? [];
}

/**
 * @param {Scene} scene
 * @param {boolean} isOpen
 */
export function drawBaselines({ stream, state, clock, readOnly, cause }, isOpen) {
  if (!isOpen) {
    baselines = [];
    slot.reset();
    setMarks("baseline", []);
    return;
  }
  refill(byId("fitting"), [readOnly, !state.selection], () => [
    readOnly
      ? note("This server is read-only, so normal ranges cannot be changed here.")
      : button(`Call ${state.selection ? "the selection" : "the view"} normal…`, offerFit, { className: "primary" }),
  ]);
  slot.run([edits, stream.alarms, state.baseline, clock], cause, async (signal) => {
    /** @type {Baseline[]} */
    const answer = await ask("baselines", { stream: stream.name }, signal);
    return () => {
      baselines = answer;
      const intro = "Select a stretch in which the machine ran well. Anything unlike it then shows as an alarm.";
      fill(box, element("h3", {}, "What is normal?"), answer.length === 0 && note(intro), ...answer.map(card));
      setMarks("baseline", answer.filter(({ name }) => name === state.baseline).map(findingOf));
    };
  });
}

/**
 * @param {Baseline} baseline
 * @returns {Finding}
 */
function findingOf({ name, first_time, last_time }) {
  const span = spanThrough(first_time, last_time);
  return { span, kind: "normal", title: `Called normal, as ${name}`, label: name };
}

/**
 * @param {string} op
 * @param {object} entries
 */
async function edit(op, entries) {
  const result = await ask(op, { stream: currentScene().stream.name, ...entries });
  edits += 1;
  return result;
}

/** @param {Baseline} baseline */
function card(baseline) {
  const { clock, state, readOnly } = currentScene();
  const { name, watching, alarm_since, where } = baseline;
  const isChosen = name === state.baseline;
  async function toggleWatch() {
    await edit("watch", { name, on: !watching }).catch((error) => {
      edits += 1; // so that the box is drawn again as the server has it
      toast(error.message);
    });
    update({});
  }
  const watch = element("input", { type: "checkbox", checked: watching, disabled: readOnly, onchange: toggleWatch });
  const facts = [
    `${capital(clock.spanText(findingOf(baseline).span))}, ${count(baseline.n_rows, "row")}.`,
    where && `Only while ${conditionText(where)}.`,
    baseline.rolling && "It moves along with the stream.",
  ];
  return element(
    "div",
    { className: "card baseline" },
    element("h4", {}, name),
    note(facts.filter(Boolean).join(" ")),
    alarm_since !== null && note(`In alarm since ${clock.moment(received(alarm_since), SECOND)}`, "notice failure"),
    ...cautions(baseline),
    element(
      "div",
      { className: "row" },
      button("Show alarms", () => update({ baseline: isChosen ? null : name }), { ariaPressed: String(isChosen) }),
      element("label", { title: "Check each new row from Kafka, and send alerts" }, watch, "Watch live rows"),
      !readOnly && button("Delete", () => offerDrop(name), { className: "quiet" }),
    ),
  );
}

/** @param {string} name */
function offerDrop(name) {
  async function drop() {
    await edit("drop_baseline", { name });
    dialog.close();
    update({ baseline: null });
  }
  const effect = note("Its watch ends, for everyone. The rows and the past alerts stay.");
  const dialog = openDialog(`Delete ${name}?`, effect, form(drop, "Delete"));
}

function offerFit() {
  const { clock, range, analysed, state } = currentScene();
  /** @param {string} wanted */
  const isTaken = (wanted) => baselines.some(({ name }) => name === wanted);
  let value = "normal";
  for (let number = 2; isTaken(value); number++) value = `normal-${number}`;
  const input = element("input", { value, required: true });
  const replacing = element("p", { className: "notice caution", hidden: true }, "This replaces the one of that name.");
  input.oninput = () => {
    replacing.hidden = !isTaken(input.value);
  };
  const rolling = element("input", { type: "checkbox" });

  async function fit() {
    const name = input.value;
    const rows = { ...clock.bounds(range), sensors: analysed, where: state.where };
    const { raised, new_state } = await edit("fit_baseline", { name, ...rows, rolling: rolling.checked });
    dialog.close();
    update({ baseline: name, selection: null });
    if (new_state || raised > WIDE_LIMITS) {
      const why = "The range's second half has something that its first half lacks, such as a fault or another state.";
      const cure =
        "Faults may then go unseen. Choose a range without faults that has every normal state in both halves.";
      openDialog("Saved, but check this range", note(why, ""), note(cure, ""));
    }
  }

  const dialog = openDialog(
    "Call this range normal",
    note(`${capital(clock.spanText(range))}${state.where ? `, only while ${conditionText(state.where)}` : ""}.`),
    note("Take hundreds of rows or more, with every usual state of the machine and no fault."),
    form(
      fit,
      "Save",
      field("Name", input),
      replacing,
      element("label", {}, rolling, "Move it along with the stream, for a plant that drifts"),
    ),
  );
}
