// Each pattern's score over time. A score is linear in the row, so a bucket's mean score follows from its mean row.

import { bucketsOf, drawLanes, laneOf, loadPlotly } from "../chart/plot.js";
import { ask } from "../core/api.js";
import { byId, element, fill, note } from "../core/dom.js";
import { Slot } from "../core/slot.js";
import { clamp } from "../core/spans.js";
import { reading } from "../core/words.js";
import { passes } from "./condition.js";

/** @import {Pca, Scene, Trend, Where} from "../core/types.js" */

const MOST_VALUES = 20_000; // buckets times sensors

const slot = new Slot(byId("scores"), (explanation) => fill(byId("score-note"), explanation));

export function hideScores() {
  slot.reset();
}

/**
 * @param {Scene} scene
 * @param {Pca} pca
 */
export function drawScores({ stream, clock, range, state: { where }, cause }, pca) {
  if (pca.sensors.length < 2) return hideScores();
  const sensors = [...new Set([...pca.sensors, ...Object.keys(where ?? {})])];
  const points = clamp(Math.floor(MOST_VALUES / sensors.length), 20, 150);
  const entries = { stream: stream.name, ...clock.bounds(range), sensors, points };
  slot.run([entries, where, pca.n_rows], cause, async (signal) => {
    const [trend, plotly] = await Promise.all([ask("trend", entries, signal), loadPlotly()]);
    return () => {
      const lanes = scoresOf(trend, pca, where).map((scores) => laneOf(scores, scores, scores));
      const labels = lanes.map(({ low, high }, at) => {
        const limits = low <= high && `${reading(Number(low.toFixed(1)))} to ${reading(Number(high.toFixed(1)))}`;
        return element("div", {}, `Pattern ${at + 1}`, note(limits));
      });
      const blanks = where ? " It is blank where the condition does not hold throughout." : "";
      fill(byId("score-labels"), ...labels);
      fill(byId("score-note"), note(`How strongly each shows, from the range's start to its end.${blanks}`));
      return drawLanes(plotly, byId("score-plot"), bucketsOf(trend, range), lanes);
    };
  });
}

/**
 * A sensor without a value in a bucket counts as being at its mean.
 * @param {Trend} trend Its first sensors are those of `pca`.
 * @param {Pca} pca
 * @param {Where | null} where
 */
function scoresOf(trend, { components_, mean_, scale_ }, where) {
  const tests = Object.entries(where ?? {}).map(([name, test]) => ({ test, at: trend.sensors.indexOf(name) }));
  const isScored = trend.n_rows.map(
    (n, bucket) => n > 0 && tests.every(({ test, at }) => passes(test, trend.min[bucket][at], trend.max[bucket][at])),
  );
  return components_.map((weights) =>
    trend.mean.map((row, bucket) =>
      isScored[bucket]
        ? weights.reduce((sum, weight, at) => sum + (weight * ((row[at] ?? mean_[at]) - mean_[at])) / scale_[at], 0)
        : null,
    ),
  );
}
