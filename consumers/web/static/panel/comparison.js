// The answer to "how does it differ from another range?"

import { spanThrough } from "../core/clock.js";
import { element, note, table, tableRow } from "../core/dom.js";
import { count, listed, reading, signed, whole } from "../core/words.js";
import { findingList, sensorButton } from "./findings.js";

/** @import {Finding, SentTime} from "../core/types.js" */
/**
 * @typedef {{sensors: [string, string], correlation: number, reference_correlation: number}} Pair
 * @typedef {Record<"size" | "mean" | "std" | "reference_mean" | "reference_std", number[]>
 *   & Record<"first_time" | "last_time" | "reference_first_time" | "reference_last_time", SentTime>
 *   & Record<"n_rows" | "reference_n_rows", number>
 *   & {sensors: string[], pairs: Pair[], error_bound: number | null}} Comparison
 */

const MOST_SENSORS = 12;
const MOST_PAIRS = 5;
const CLEAR_CHANGE = 0.2; // of a correlation
const FULL_BAR = 3; // deviations

/**
 * @param {Comparison} result
 * @returns {import("./questions.js").Answer}
 */
export function comparison(result) {
  const findings = [
    side("reference", result.reference_first_time, result.reference_last_time, result.reference_n_rows),
    side("match", result.first_time, result.last_time, result.n_rows),
  ];
  const longest = Math.max(result.size[0], FULL_BAR);
  const rows = result.sensors.slice(0, MOST_SENSORS).map((name, at) => {
    const size = element("span", { style: `width: ${(100 * result.size[at]) / longest}%` });
    const title = `Changed by ${reading(result.size[at])} times its usual spread`;
    return tableRow(
      element("div", {}, sensorButton(name), element("div", { className: "meter", title }, size)),
      change(result.reference_mean[at], result.mean[at], result.std[at]),
      change(result.reference_std[at], result.std[at], 0),
    );
  });
  const pairs = result.pairs
    .filter((pair) => Math.abs(pair.correlation - pair.reference_correlation) >= CLEAR_CHANGE)
    .slice(0, MOST_PAIRS)
    .map(({ sensors, correlation, reference_correlation }) =>
      tableRow(listed(sensors), `${signed(reference_correlation, 2)} → ${signed(correlation, 2)}`),
    );
  const left = result.sensors.length - rows.length;
  const content = [
    ...findingList(findings, ""),
    element("h3", {}, "From A to B"),
    table(["Most changed first", "Level", "Spread"], rows, "changes"),
    left > 0 && note(`${whole(left)} more changed less.`),
    note(boundText(result.error_bound)),
    pairs.length > 0 && table(["Relations that changed", "Correlation"], pairs, "changes"),
  ];
  return { findings, content };
}

/** @param {number | null} bound Null is JSON's infinity. */
function boundText(bound) {
  if (bound === 0) return "These are exact.";
  const most =
    bound === null ? "any amount" : `up to ${reading(Number(bound.toPrecision(2)))}, in its sensor's own unit`;
  return `Compression may have moved a level or a spread by ${most}.`;
}

/**
 * @param {Finding["kind"]} kind
 * @param {SentTime} first
 * @param {SentTime} last
 * @param {number} rows
 * @returns {Finding}
 */
function side(kind, first, last, rows) {
  const span = spanThrough(first, last);
  const [label, title] = kind === "reference" ? ["A", "The reference"] : ["B", "This range"];
  return { span, kind, title, label, detail: count(rows, "row") };
}

/**
 * @param {number} before
 * @param {number} after
 * @param {number} spread
 */
function change(before, after, spread) {
  const [from, to] = [before, after].map((value) => reading(value, spread));
  return element("span", {}, element("span", { className: "muted" }, `${from} → `), to);
}
