// Lists of findings, and sensors' names that can be clicked.

import { element, note, shortened, toast } from "../core/dom.js";
import { currentScene, goTo, withLanes } from "../core/scene.js";
import { lengthOf } from "../core/spans.js";
import { update } from "../core/state.js";
import { whole } from "../core/words.js";

/** @import {Finding} from "../core/types.js" */

const MOST_LISTED = 50;

/** @param {Finding} finding */
function entry(finding) {
  const { clock } = currentScene();
  const { span, kind, label, title, detail } = finding;
  const when = lengthOf(span) <= 1n ? clock.moment(span.start) : clock.spanText(span);
  const content = [
    element("span", { className: "badge" }, label),
    element("strong", {}, title),
    element("span", { className: "when" }, when),
    detail && element("span", { className: "muted" }, detail),
  ];
  return element("li", {}, element("button", { className: kind, onclick: () => goTo(finding) }, ...content));
}

/**
 * @param {Finding[]} findings
 * @param {string} none What to say if there are none.
 */
export function findingList(findings, none) {
  if (findings.length === 0) return [note(none, "none")];
  const left = findings.length - MOST_LISTED;
  return [
    element("ul", { className: "findings" }, ...findings.slice(0, MOST_LISTED).map(entry)),
    left > 0 && note(`And ${whole(left)} more. Choose a shorter range to see them.`),
  ];
}

/**
 * A sensor's name, which gives it a lane when it is clicked.
 * @param {string} name
 */
export function sensorButton(name) {
  function show() {
    if (currentScene().shown.includes(name)) toast(`${name} is already shown.`);
    else update({ sensors: withLanes([name]) });
  }
  return element("button", { className: "link sensor", ariaLabel: `Show ${name}`, onclick: show }, shortened(name));
}
