// The table of correlations, for the sensors that weigh most in the patterns.

import { ask } from "../core/api.js";
import { byId, element, fill, note } from "../core/dom.js";
import { Slot } from "../core/slot.js";
import { signed } from "../core/words.js";
import { cautions, unsaid } from "./cautions.js";
import { sensorButton } from "./findings.js";

/** @import {Pca, Scene, Table, Warned} from "../core/types.js" */

const MOST_SENSORS = 12;
const MOST_WITH_NUMBERS = 8;

const box = byId("correlations");
const slot = new Slot(box);

export function hideCorrelations() {
  slot.reset();
}

/**
 * @param {Scene} scene
 * @param {object} rows The entries of a request that choose its rows.
 * @param {Pca} pca
 */
export function drawCorrelations(scene, rows, pca) {
  if (pca.sensors.length < 2) return hideCorrelations();
  const entries = { ...rows, sensors: weightiest(pca) };
  slot.run([entries, pca.n_rows], scene.cause, async (signal) => {
    /** @type {Warned & {sensors: string[], correlation: Table}} */
    const { sensors, correlation, warnings } = await ask("describe", entries, signal);
    const numbers = sensors.map((_, at) => element("th", { scope: "col" }, String(at + 1)));
    const lines = sensors.map((name, row) =>
      element(
        "tr",
        {},
        element("th", { scope: "row" }, element("span", { className: "muted" }, String(row + 1)), sensorButton(name)),
        ...correlation[row].map((value, column) => cell(value, name, sensors[column], sensors.length)),
      ),
    );
    const some = sensors.length < pca.sensors.length ? ` These are the ${sensors.length} that weigh most.` : "";
    return () =>
      fill(
        box,
        element("h3", {}, "Which sensors move together"),
        ...cautions({ warnings: unsaid(warnings, pca.warnings) }),
        element("table", { className: "matrix" }, element("tr", {}, element("td"), ...numbers), ...lines),
        note(`Blue pairs rise together (+1), orange ones move against each other (−1).${some}`),
      );
  });
}

/**
 * They stay in the stream's order, so that the table does not shuffle during a drag.
 * @param {Pca} pca
 */
function weightiest({ sensors, components_, explained_variance_ratio_: shares }) {
  const weights = sensors.map((_, at) => components_.reduce((sum, row, k) => sum + shares[k] * row[at] ** 2, 0));
  const ranked = [...sensors.keys()].sort((a, b) => weights[b] - weights[a]);
  return ranked
    .slice(0, MOST_SENSORS)
    .sort((a, b) => a - b)
    .map((at) => sensors[at]);
}

/**
 * @param {number | null} value
 * @param {string} one
 * @param {string} other
 * @param {number} size
 */
function cell(value, one, other, size) {
  if (one === other) return element("td", { className: "self" });
  const title = `${one} and ${other}: ${value === null ? "one of them does not move" : signed(value, 2)}`;
  if (value === null) return element("td", { title }, "·");
  const properties = { title, className: value < 0 ? "against" : "with", style: `--strength: ${Math.abs(value)}` };
  const short = signed(value, 2).replace("+", "").replace("0.", ".").replace("1.00", "1");
  return element("td", properties, element("span", { className: size > MOST_WITH_NUMBERS ? "unseen" : "" }, short));
}
