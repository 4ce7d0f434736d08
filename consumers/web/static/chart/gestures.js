// Dragging and the wheel. What moves under the pointer is plain elements: Plotly redraws only when new rows come.

import { button, byId, refill } from "../core/dom.js";
import { currentScene, showing, zoomToSelection } from "../core/scene.js";
import { clamp, fractionOf, inside, lengthOf, partOf, place, scaled, shifted } from "../core/spans.js";
import { currentState, preview, update } from "../core/state.js";
import { rounded } from "./axis.js";
import { readAt } from "./trend.js";

/** @import {Scene, Span} from "../core/types.js" */
/**
 * Both functions get the pointer's place, as a fraction of the width.
 * @typedef {{move: (to: number) => void, end?: (to: number) => void, click?: () => void}} Drag
 */

const TOOLS = ["Select", "Zoom", "Pan"];
const GRIP = 7; // pixels on either side of an edge
const SLACK = 4; // pixels that a click may move
const WHEEL_REST = 200; // ms after which turning the wheel counts as one step

const [surface, overview, rubber] = [byId("surface"), byId("overview"), byId("rubber")];
let tool = "Select";
let wheelTimer = 0;

/** @param {Scene} scene */
export function drawSelection({ state: { selection }, view }) {
  byId("selection").hidden = byId("selection-actions").hidden = !selection;
  if (selection) place(byId("selection"), selection, view);
  /** @param {string} name */
  function choose(name) {
    tool = name;
    drawSelection(currentScene());
  }
  refill(byId("tools"), tool, () =>
    TOOLS.map((name) => button(name, () => choose(name), { ariaPressed: String(name === tool) })),
  );
}

/**
 * @param {HTMLElement} box
 * @param {MouseEvent} event
 */
function fractionAt(box, event) {
  const { left, width } = box.getBoundingClientRect();
  return (event.clientX - left) / width;
}

/**
 * @param {Span} frame
 * @param {number} fraction
 */
function timeAt(frame, fraction) {
  if (fraction <= 0) return frame.start;
  if (fraction >= 1) return frame.end;
  const pixel = lengthOf(frame) / BigInt(surface.clientWidth);
  return rounded(frame.start + partOf(frame, fraction), pixel, currentScene().clock);
}

/**
 * @param {bigint} one
 * @param {bigint} other
 */
function between(one, other) {
  return one < other ? { start: one, end: other } : { start: other, end: one + (one === other ? 1n : 0n) };
}

/**
 * The part of `span` that is under the pointer, if any.
 * @param {Span | null} span
 * @param {Span} frame
 * @param {number} at
 */
function gripOf(span, frame, at) {
  if (!span) return null;
  const [start, end] = [span.start, span.end].map((time) => (fractionOf(frame, time) - at) * surface.clientWidth);
  if (start > GRIP || end < -GRIP) return null;
  if (end - start < 2 * GRIP) return "body"; // too narrow for its edges to be told apart
  if (start > -GRIP) return "start";
  return end < GRIP ? "end" : "body";
}

/**
 * Moves a span by its body, resizes it by an edge, or draws a new one.
 * @param {Span | null} span
 * @param {Span} frame
 * @param {number} from
 * @returns {(to: number) => Span}
 */
function editing(span, frame, from) {
  const grip = gripOf(span, frame, from);
  if (span && grip === "body") return (to) => inside(shifted(span, timeAt(frame, to) - timeAt(frame, from)), frame);
  const anchor = span && grip ? span[grip === "start" ? "end" : "start"] : timeAt(frame, from);
  return (to) => between(anchor, timeAt(frame, to));
}

/**
 * @param {number} from
 * @returns {Drag}
 */
function selecting(from) {
  const { state, view } = currentScene();
  const spanTo = editing(state.selection, view, from);
  const held = state.follow ? { view, follow: false } : {}; // or else the rows would slide from under the pointer
  return {
    move: (to) => preview({ selection: spanTo(to), ...held }),
    click: () => gripOf(state.selection, view, from) || update({ selection: null }),
  };
}

/**
 * @param {number} from
 * @returns {Drag}
 */
function zooming(from) {
  const { view } = currentScene();
  const spanTo = editing(null, view, from);
  return {
    move(to) {
      place(rubber, spanTo(to), view).hidden = false;
    },
    end: (to) => update({ ...showing(scaled(spanTo(to), 1)), selection: null }),
  };
}

/**
 * @param {number} from
 * @returns {Drag}
 */
function panning(from) {
  const { view } = currentScene();
  return { move: (to) => preview(showing(shifted(view, timeAt(view, from) - timeAt(view, to)))) };
}

/**
 * @param {number} from
 * @returns {Drag}
 */
function framing(from) {
  const { state, view, extent } = currentScene();
  const spanTo = editing(state.view && view, extent, from);
  return {
    move: (to) => preview(showing(scaled(spanTo(to), 1))),
    click: () => update(showing(shifted(view, timeAt(extent, from) - view.start - lengthOf(view) / 2n))),
  };
}

/**
 * @param {HTMLElement} box
 * @param {(from: number, event: PointerEvent) => Drag} begin
 */
function onDrag(box, begin) {
  box.addEventListener("pointerdown", (down) => {
    if (down.button !== 0 || !down.isPrimary) return;
    const [drag, before, dragging] = [begin(fractionAt(box, down), down), currentState(), new AbortController()];
    let hasMoved = false;
    /** @param {PointerEvent} event */
    function move(event) {
      hasMoved ||= Math.abs(event.clientX - down.clientX) > SLACK;
      if (!hasMoved) return;
      document.body.classList.add("dragging");
      drag.move(fractionAt(box, event));
    }
    /** @param {PointerEvent} event */
    function finish(event) {
      dragging.abort();
      document.body.classList.remove("dragging");
      rubber.hidden = true;
      if (event.type === "pointercancel") update(before);
      else if (!hasMoved) drag.click?.();
      else if (drag.end) drag.end(fractionAt(box, event));
      else update({});
    }
    box.setPointerCapture(down.pointerId);
    box.addEventListener("pointermove", move, { signal: dragging.signal });
    box.addEventListener("pointerup", finish, { signal: dragging.signal });
    box.addEventListener("pointercancel", finish, { signal: dragging.signal });
  });
}

/** @param {WheelEvent} event */
function turnWheel(event) {
  event.preventDefault();
  const { view, state } = currentScene();
  const pixels = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30;
  const [across, down] = [event.deltaX * pixels, event.deltaY * pixels];
  if (Math.abs(across) > Math.abs(down)) preview(showing(shifted(view, partOf(view, across / surface.clientWidth))));
  else {
    const pivot = state.follow ? 1 : fractionAt(surface, event);
    preview({ ...showing(scaled(view, 2 ** (clamp(down, -300, 300) / 200), pivot)), follow: state.follow });
  }
  clearTimeout(wheelTimer);
  wheelTimer = setTimeout(() => update({}), WHEEL_REST);
}

/** @param {PointerEvent} event */
function hover(event) {
  const { state, view } = currentScene();
  const at = fractionAt(surface, event);
  surface.dataset.grip = tool === "Select" ? (gripOf(state.selection, view, at) ?? "") : tool;
  readAt(document.body.classList.contains("dragging") ? null : at);
}

onDrag(surface, (from, event) => {
  if (event.shiftKey || tool === "Zoom") return zooming(from);
  return tool === "Pan" ? panning(from) : selecting(from);
});
onDrag(byId("axis"), panning);
onDrag(overview, framing);
surface.addEventListener("wheel", turnWheel, { passive: false });
surface.addEventListener("pointermove", hover);
surface.addEventListener("pointerdown", hover); // a finger does not hover
surface.addEventListener("pointerleave", (event) => event.pointerType === "touch" || readAt(null));
surface.addEventListener("dblclick", zoomToSelection);
byId("zoom-selection").onclick = zoomToSelection;
byId("clear-selection").onclick = () => update({ selection: null });
