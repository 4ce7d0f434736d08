// The keyboard, and the dialog that lists its keys.

import { byId, element, openDialog, table, tableRow } from "../core/dom.js";
import { currentScene, showAll, showing, toggleFollow, zoom, zoomToSelection } from "../core/scene.js";
import { inside, partOf, scaled, shifted } from "../core/spans.js";
import { undo, update } from "../core/state.js";
import { pickSensors } from "./sensors.js";
import { readNext } from "./trend.js";

const HELP = [
  ["Drag", "Select a range. Drag its edges or its middle to adjust it"],
  ["Shift + drag", "Zoom to what you drag over"],
  ["Wheel, + −", "Zoom in and out"],
  ["← →", "Pan. So does dragging the time axis"],
  [", .", "Read the values, point by point"],
  ["0", "Show all of the history"],
  ["S", "Select the middle of the view"],
  ["Shift + ← →", "Move the selection"],
  ["[ ]", "Shorten or lengthen the selection"],
  ["Z, double click", "Zoom to the selection"],
  ["Esc", "Clear the selection"],
  ["U", "Undo, as the back button does"],
  ["L", "Follow live rows"],
  ["/", "Find a stream or a sensor"],
];

function showHelp() {
  const rows = HELP.map(([keys, effect]) => tableRow(element("kbd", {}, keys), effect));
  openDialog("Mouse and keys", table(["Do this", "To"], rows, "help"));
}

/**
 * @param {number} direction
 * @param {boolean} movesSelection
 */
function pan(direction, movesSelection) {
  const { view, state } = currentScene();
  const moved = (movesSelection && state.selection) || view;
  const span = shifted(moved, partOf(moved, direction / 4) || BigInt(direction));
  update(moved === view ? showing(span) : { selection: inside(span, view) });
}

/** @param {number} factor */
function resizeSelection(factor) {
  const { range, view } = currentScene();
  update({ selection: inside(scaled(range, factor), view) });
}

/** @type {Record<string, (event: KeyboardEvent) => void>} */
const KEYS = {
  arrowleft: (event) => pan(-1, event.shiftKey),
  arrowright: (event) => pan(1, event.shiftKey),
  "+": () => zoom(0.5),
  "=": () => zoom(0.5),
  "-": () => zoom(2),
  ",": () => readNext(-1),
  ".": () => readNext(1),
  0: showAll,
  s: () => update({ selection: scaled(currentScene().view, 1 / 3) }),
  "[": () => resizeSelection(0.8),
  "]": () => resizeSelection(1.25),
  z: zoomToSelection,
  escape: () => update({ selection: null }),
  u: undo,
  l: toggleFollow,
  "/": pickSensors,
  "?": showHelp,
};
/** @type {typeof KEYS} */
const LIST_KEYS = { "/": () => byId("stream-search").focus(), "?": showHelp };

document.addEventListener("keydown", (event) => {
  const isTyping = /** @type {HTMLElement} */ (event.target).matches("input:not([type=checkbox]), select");
  // Many keyboards need AltGr for brackets, and some systems report it as Ctrl and Alt.
  const isBrowserShortcut = (event.ctrlKey || event.metaKey || event.altKey) && !event.getModifierState("AltGraph");
  if (isTyping || isBrowserShortcut || event.defaultPrevented || document.querySelector("dialog")) return;
  const act = (byId("workspace").hidden ? LIST_KEYS : KEYS)[event.key.toLowerCase()];
  if (!act) return;
  event.preventDefault();
  act(event);
});
byId("help").onclick = showHelp;
