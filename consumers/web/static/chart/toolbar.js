// The controls of the view: undo, zoom, presets, typed times and following.

import { DAY, HOUR, MINUTE, SECOND } from "../core/clock.js";
import { button, byId, refill } from "../core/dom.js";
import { currentScene, showAll, toggleFollow, zoom } from "../core/scene.js";
import { lengthOf } from "../core/spans.js";
import { canUndo, undo, update } from "../core/state.js";
import { whole } from "../core/words.js";
import { pickSensors } from "./sensors.js";

/** @import {Scene} from "../core/types.js" */

/** @type {[string, bigint][]} */
const TIME_PRESETS = [
  ["1 s", SECOND],
  ["1 min", MINUTE],
  ["10 min", 10n * MINUTE],
  ["1 h", HOUR],
  ["1 day", DAY],
  ["7 days", 7n * DAY],
  ["30 days", 30n * DAY],
  ["1 year", 365n * DAY],
];
/** @type {[string, bigint][]} */
const ROW_PRESETS = [100, 1000, 10_000, 100_000, 1_000_000].map((rows) => [whole(rows), BigInt(rows)]);
const MOST_PRESETS = 5;

const inputs = {
  start: /** @type {HTMLInputElement} */ (byId("from")),
  end: /** @type {HTMLInputElement} */ (byId("to")),
};
const EDGES = /** @type {const} */ (["start", "end"]);
/** @type {Set<"start" | "end">} The inputs that hold what a person typed. A poll leaves those alone. */
const edited = new Set();

/** @param {Scene} scene */
export function drawToolbar({ state, stream, clock, view, extent, shown, cause }) {
  byId("undo").toggleAttribute("disabled", !canUndo());
  byId("follow").ariaPressed = String(state.follow);
  byId("pick-sensors").textContent = `Sensors: ${shown.length} of ${whole(stream.n_sensors)}`;
  if (cause !== "poll") forgetTyping();
  for (const edge of EDGES) {
    const text = clock.text(view[edge], lengthOf(view) / 1000n);
    if (!edited.has(edge) && inputs[edge].value !== text) inputs[edge].value = text;
    inputs[edge].size = Math.max(text.length, clock.countsRows ? 9 : 19);
  }
  const shortest = (3n * lengthOf(extent)) / BigInt(stream.n_rows);
  const offered = clock.countsRows ? ROW_PRESETS : TIME_PRESETS;
  const fitting = offered.filter(([, length]) => shortest < length && length < lengthOf(extent));
  const presets = fitting.slice(-MOST_PRESETS);
  const pressed = state.view && view.end === extent.end ? lengthOf(view) : null;
  refill(byId("presets"), [presets, pressed, !state.view], () => [
    ...presets.map(([label, length]) =>
      button(label, () => showLast(length), { ariaPressed: String(length === pressed), title: `The last ${label}` }),
    ),
    button("All", showAll, { ariaPressed: String(!state.view) }),
  ]);
}

/** @param {bigint} length */
function showLast(length) {
  const { end } = currentScene().extent;
  update({ view: { start: end - length, end }, selection: null });
}

function forgetTyping() {
  edited.clear();
  byId("time-error").hidden = true;
}

/** An edge that was not typed keeps its exact time, of which its input may show less. */
function showTyped() {
  const { clock, view } = currentScene();
  try {
    const [start, end] = EDGES.map((edge) => (edited.has(edge) ? clock.parse(inputs[edge].value) : view[edge]));
    if (start >= end) throw new Error("The start must come before the end.");
    update({ view: { start, end }, selection: null, follow: false });
  } catch (error) {
    byId("time-error").textContent = /** @type {Error} */ (error).message;
    byId("time-error").hidden = false;
  }
}

for (const edge of EDGES) {
  inputs[edge].addEventListener("input", () => edited.add(edge));
  inputs[edge].addEventListener("keydown", (event) => {
    if (event.key === "Enter") showTyped();
    if (event.key === "Escape") update({});
  });
  inputs[edge].addEventListener("blur", ({ relatedTarget }) => {
    if (edited.size > 0 && relatedTarget !== inputs.start && relatedTarget !== inputs.end) showTyped();
  });
}
byId("undo").onclick = undo;
byId("zoom-in").onclick = () => zoom(0.5);
byId("zoom-out").onclick = () => zoom(2);
byId("follow").onclick = toggleFollow;
byId("pick-sensors").onclick = pickSensors;
