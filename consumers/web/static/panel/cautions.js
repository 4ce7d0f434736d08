// Why an answer should not be trusted, in plain words. The server's own message, with the cure, is one click away.

import { element, note } from "../core/dom.js";
import { listed, sentence } from "../core/words.js";

/** @import {Warned, Warning} from "../core/types.js" */

/** @type {Record<string, (sensors: string) => string>} */
const HEADLINES = {
  outlier: (sensors) => `A few wild readings of ${sensors} outweigh the rest`,
  blurred: (sensors) => `Compression may have blurred ${sensors}`,
  unaligned: () => "The sensors do not report at the same times",
  counter: (sensors) => `A running total hides the rest: ${sensors}`,
  superseded: () => "Some readings were replaced by later ones",
  skipped: () => "Some readings were skipped",
  unmapped: () => "Parts of the messages are not stored",
};

/** @param {Warning} warning */
function caution({ code, message, sensors }) {
  const headline = HEADLINES[code]?.(listed(sensors) || "this answer");
  if (!headline) return note(sentence(message), "notice caution");
  const summary = element("summary", {}, headline);
  return element("details", { className: "notice caution" }, summary, note(sentence(message), ""));
}

/**
 * The warnings that are not already shown nearby.
 * @param {Warning[]} warnings
 * @param {Warning[]} said
 */
export function unsaid(warnings, said) {
  return warnings.filter(({ code, sensors }) =>
    said.every((each) => each.code !== code || sensors.some((name) => !each.sensors.includes(name))),
  );
}

/**
 * @param {Warned} result
 * @param {string} used What the answer is about, if it was widened.
 */
export function cautions({ warnings, widened, left_out = [] }, used = "more than the range") {
  return [
    ...warnings.map(caution),
    widened && note(`Only summaries are kept of this old history, so the answer covers ${used}.`, "notice"),
    left_out.length > 0 && note(`Left out, for lack of values: ${listed(left_out)}.`, "notice"),
  ];
}
