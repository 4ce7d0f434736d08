// The state lives in the URL's fragment. So a link shares a view, and the back button is the undo.

import { isStorable } from "./spans.js";

/** @import {Scene, Span, State, Where} from "./types.js" */

const SPANS = /** @type {const} */ (["view", "selection", "asked", "reference"]);
const TEXTS = /** @type {const} */ (["stream", "scope", "baseline"]);
const FLAGS = /** @type {const} */ (["follow", "utc"]);

let state = stateOf(location.hash);
/** @type {(cause: Scene["cause"]) => void} */
let listener = () => {};

export function currentState() {
  return state;
}

/** @param {typeof listener} draw */
export function onState(draw) {
  listener = draw;
  addEventListener("popstate", () => {
    if (history.state === null) history.replaceState({ canUndo: true }, ""); // a link was followed
    state = stateOf(location.hash);
    listener("step");
  });
  if (history.state === null) history.replaceState({ canUndo: false }, "");
}

/**
 * Makes a step, which can be undone.
 * @param {Partial<State>} changes
 */
export function update(changes) {
  state = { ...state, ...changes };
  if (linkTo(state) !== linkTo(stateOf(location.hash))) history.pushState({ canUndo: true }, "", linkTo(state));
  listener("step");
}

/**
 * Shows a drag under way. The `update` at its end makes all of it one step.
 * @param {Partial<State>} changes
 */
export function preview(changes) {
  state = { ...state, ...changes };
  listener("drag");
}

export function canUndo() {
  return Boolean(history.state?.canUndo);
}

export function undo() {
  if (canUndo()) history.back();
}

/**
 * The link to a stream as it first opens, or with null to the list.
 * @param {string | null} stream
 */
export function linkToStream(stream) {
  return linkTo({ ...stateOf(""), stream, utc: state.utc });
}

/** @param {State} linked */
export function linkTo(linked) {
  const entries = new URLSearchParams();
  for (const name of TEXTS) if (linked[name] !== null) entries.set(name, linked[name]);
  for (const name of SPANS) if (linked[name]) entries.set(name, `${linked[name].start}_${linked[name].end}`);
  for (const name of FLAGS) if (linked[name]) entries.set(name, "1");
  for (const sensor of linked.sensors) entries.append("sensor", sensor);
  if (linked.where) entries.set("where", JSON.stringify(linked.where));
  if (linked.tab !== "patterns") entries.set("tab", linked.tab);
  return `#${entries}`;
}

/**
 * A part of a link that was damaged on its way counts as left out.
 * @param {string} fragment
 * @returns {State}
 */
function stateOf(fragment) {
  const entries = new URLSearchParams(fragment.slice(1));
  return {
    stream: entries.get("stream"),
    view: spanOf(entries.get("view")),
    selection: spanOf(entries.get("selection")),
    asked: spanOf(entries.get("asked")),
    reference: spanOf(entries.get("reference")),
    sensors: [...new Set(entries.getAll("sensor"))],
    scope: entries.get("scope"),
    where: whereOf(entries.get("where")),
    tab: entries.get("tab") ?? "patterns",
    baseline: entries.get("baseline"),
    follow: entries.has("follow"),
    utc: entries.has("utc"),
  };
}

/**
 * @param {string | null} text
 * @returns {Span | null}
 */
function spanOf(text) {
  const match = /^(-?\d{1,19})_(-?\d{1,19})$/.exec(text ?? "");
  if (!match) return null;
  const [start, end] = [BigInt(match[1]), BigInt(match[2])];
  return start < end && isStorable(start) && isStorable(end) ? { start, end } : null;
}

/**
 * @param {string | null} text
 * @returns {Where | null}
 */
function whereOf(text) {
  /** @param {unknown} limit */
  const isLimit = (limit) => limit === null || typeof limit === "number";
  /** @param {unknown} test */
  const isTest = (test) => (Array.isArray(test) ? test.length === 2 && test.every(isLimit) : Number.isFinite(test));
  try {
    const parts = Object.entries(JSON.parse(text ?? "{}"));
    return parts.length > 0 && parts.every(([, test]) => isTest(test)) ? Object.fromEntries(parts) : null;
  } catch {
    return null;
  }
}
