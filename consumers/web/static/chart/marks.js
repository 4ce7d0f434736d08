// Findings on the time axis: a button above the lanes, a shade across them, and a tick in the overview.

import { button, byId, element, refill } from "../core/dom.js";
import { currentScene, goTo } from "../core/scene.js";
import { lengthOf, overlaps, place } from "../core/spans.js";

/** @import {Finding, Scene} from "../core/types.js" */

const MOST_MARKS = 300; // of each source

/** @type {Map<string, Finding[]>} */
const sources = new Map();
let version = 0;

/**
 * @param {string} source
 * @param {Finding[]} findings They replace the source's earlier ones.
 */
export function setMarks(source, findings) {
  if (findings.length === 0 && !sources.get(source)?.length) return;
  sources.set(source, findings);
  version += 1;
  drawMarks(currentScene());
}

export function clearMarks() {
  sources.clear();
  version += 1;
}

/** @param {Scene} scene */
export function drawMarks({ view, extent, clock }) {
  /** @param {typeof view} frame */
  const within = (frame) =>
    [...sources.values()].flatMap((all) => all.filter(({ span }) => overlaps(span, frame)).slice(0, MOST_MARKS));
  /** @param {typeof view} frame */
  const shades = (frame) =>
    within(frame).map(({ span, kind }) => place(element("div", { className: kind }), span, frame));
  /** @param {Finding} finding */
  function mark(finding) {
    const title = `${finding.title}, ${clock.moment(finding.span.start, lengthOf(view) / 1000n)}`;
    // The panel's list has the same findings, and serves the keyboard.
    const properties = { className: finding.kind, title, ariaLabel: title, tabIndex: -1 };
    return place(
      button(finding.label ?? "", () => goTo(finding), properties),
      finding.span,
      view,
    );
  }
  refill(byId("marks"), [version, view, clock], () => within(view).map(mark));
  refill(byId("shades"), [version, view], () => shades(view));
  refill(byId("overview-marks"), [version, extent], () => shades(extent));
}
