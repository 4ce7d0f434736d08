// All that Plotly draws: lanes of lines in bands. A redraw costs by the axis and by the trace, so all lanes share one
// pair of axes and three traces. Plotly gets only fractions: no name, and no time that a double would round.

import { ApiError } from "../core/api.js";
import { received } from "../core/clock.js";
import { element } from "../core/dom.js";
import { clamp, fractionOf } from "../core/spans.js";

/** @import {Span, Trend} from "../core/types.js" */
/** @typedef {(number | null)[]} Values */
/** @typedef {{min: Values, mean: Values, max: Values, low: number, high: number}} Lane */
/**
 * Places are fractions of the span. `x` is each bucket's middle, and each run has the buckets between two pauses.
 * @typedef {{starts: number[], ends: number[], x: number[], runs: number[][]}} Buckets
 */
/** @typedef {Record<"react" | "relayout", (box: HTMLElement, ...figure: object[]) => Promise<void>>} Plotly */

const LANE_MARGIN = 0.12; // of a lane's height, above and below its values
const PAUSE = 10; // times the usual step between rows
const FEW_POINTS = 80; // up to so many, each has a dot

/** @type {Promise<Plotly> | null} */
let loading = null;

const resizing = new ResizeObserver(async (entries) => {
  const plotly = await loadPlotly();
  for (const entry of entries) {
    const box = /** @type {HTMLElement} */ (entry.target);
    const [size, drawn] = [sizeOf(box), Reflect.get(box, "layout")];
    if (box.clientWidth > 0 && (size.width !== drawn.width || size.height !== drawn.height)) plotly.relayout(box, size);
  }
});

/** @param {HTMLElement} box */
function sizeOf(box) {
  return { width: Math.max(box.clientWidth, 10), height: Math.max(box.clientHeight, 10) }; // Plotly's least
}

/** It is large, so the list of streams does not wait for it. */
export function loadPlotly() {
  loading ??= new Promise((resolve, reject) => {
    const script = document.createElement("script");
    script.src = "static/plotly.min.js";
    script.onload = () => resolve(Reflect.get(window, "Plotly"));
    script.onerror = () => {
      loading = null;
      reject(new ApiError("disconnected", "The charts' script could not be loaded."));
    };
    document.head.append(script);
  });
  return loading;
}

/**
 * @param {Values} min
 * @param {Values} mean
 * @param {Values} max
 * @returns {Lane} With no values, its `low` is above its `high`.
 */
export function laneOf(min, mean, max) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of min) if (value !== null && value < low) low = value;
  for (const value of max) if (value !== null && value > high) high = value;
  return { min, mean, max, low, high };
}

/** @param {Trend} trend */
export function lanesOf(trend) {
  return trend.sensors.map((_, column) => {
    const [min, mean, max] = [trend.min, trend.mean, trend.max].map((rows) => rows.map((row) => row[column]));
    return laneOf(min, mean, max);
  });
}

/**
 * @param {Trend} trend
 * @param {Span} span
 * @returns {Buckets}
 */
export function bucketsOf(trend, span) {
  // A pruned block is taken whole, and so may reach beyond the span.
  const [starts, ends] = [trend.times, trend.last_times].map((times) =>
    times.map((time) => clamp(fractionOf(span, received(time)), 0, 1)),
  );
  const x = starts.map((start, at) => (start + ends[at]) / 2);
  // Among buckets, a pause is an empty one. Among single rows, it shows only in their times.
  let longestStep = Infinity;
  if (trend.n_rows.every((n) => n === 1)) {
    const steps = x.slice(1).map((each, at) => each - x[at]);
    const sorted = steps.filter((step) => step > 0).sort((a, b) => a - b);
    longestStep = PAUSE * (sorted[sorted.length >> 1] ?? Infinity);
  }
  /** @type {number[][]} */
  const runs = [];
  x.forEach((each, at) => {
    if (trend.n_rows[at] === 0) return;
    if (!trend.n_rows[at - 1] || each - x[at - 1] > longestStep) runs.push([]);
    runs[runs.length - 1].push(at);
  });
  return { starts, ends, x, runs };
}

/**
 * Elements that hatch the pauses, in which the stream has no rows.
 * @param {Buckets} buckets
 */
export function pausesOf({ starts, ends, x, runs }) {
  const edges = runs.flatMap((run) => [starts[run[0]], ends[run[run.length - 1]]]);
  const pauses = runs.slice(1).map((_, before) => [edges[2 * before + 1], edges[2 * before + 2]]);
  const [first, last] = [edges[0], edges[edges.length - 1]];
  const shortest = Math.max((2 * (last - first)) / x.length, 0.01); // a step's room at either end is no pause
  if (first > shortest) pauses.push([0, first]);
  if (1 - last > shortest) pauses.push([last, 1]);
  return pauses.map(([start, end]) => {
    const style = `left: ${100 * start}%; width: ${100 * (end - start)}%`;
    return element("div", { className: "pause", style }, end - start > 0.15 && element("span", {}, "No rows"));
  });
}

/**
 * Cuts the runs where a lane has no value.
 * @param {number[][]} runs
 * @param {Lane} lane
 */
function stretchesOf(runs, lane) {
  /** @type {number[][]} */
  const stretches = [];
  for (const run of runs) {
    stretches.push([]);
    for (const at of run) {
      if (lane.mean[at] === null) stretches.push([]);
      else stretches[stretches.length - 1].push(at);
    }
  }
  return stretches.filter((stretch) => stretch.length > 0);
}

/** @param {object} style Its colours are in the style sheet, so that a change of theme needs no redraw. */
function trace(style) {
  return { type: "scatter", x: /** @type {Values} */ ([]), y: /** @type {Values} */ ([]), ...style };
}

/**
 * Draws the lanes from the top down, each on its own scale.
 * @param {Plotly} plotly
 * @param {HTMLElement} box
 * @param {Buckets} buckets
 * @param {Lane[]} lanes
 */
export function drawLanes(plotly, box, { starts, ends, x, runs }, lanes) {
  const band = trace({ mode: "lines", fill: "toself", line: { width: 0 } });
  const line = trace({ mode: "lines", line: { width: 1.25 } });
  const dots = trace({ mode: "markers", marker: { size: x.length <= FEW_POINTS ? 5 : 2.5 } });
  lanes.forEach((lane, number) => {
    const { low, high } = lane;
    const floor = lanes.length - 1 - number + LANE_MARGIN;
    /**
     * @param {ReturnType<typeof trace>} target
     * @param {number[][]} points Each is a bucket, and a place along the width.
     * @param {Values} values
     */
    function extend(target, points, values) {
      for (const [at, place] of points) {
        const height = high > low ? (Number(values[at]) - low) / (high - low) : 0.5;
        target.x.push(place);
        target.y.push(floor + height * (1 - 2 * LANE_MARGIN));
      }
    }
    for (const stretch of stretchesOf(runs, lane)) {
      const [first, last] = [stretch[0], stretch[stretch.length - 1]];
      const middles = stretch.map((at) => [at, x[at]]);
      // It reaches from its first row to its last, so that a lone bucket, such as a pruned block, has a band too.
      const points = [[first, starts[first]], ...middles, [last, ends[last]]];
      if (stretch.some((at) => lane.min[at] !== lane.max[at])) {
        extend(band, points, lane.max);
        extend(band, points.toReversed(), lane.min);
      }
      extend(line, points, lane.mean);
      if (stretch.length === 1 || x.length <= FEW_POINTS) extend(dots, middles, lane.mean);
      for (const broken of [band.x, band.y, line.x, line.y]) broken.push(null);
    }
  });
  const layout = {
    ...sizeOf(box),
    margin: { l: 0, r: 0, t: 0, b: 0 },
    xaxis: { type: "linear", range: [0, 1], visible: false },
    yaxis: { type: "linear", range: [0, lanes.length], visible: false },
    showlegend: false,
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
  };
  resizing.observe(box);
  return plotly.react(box, [band, line, dots], layout, { staticPlot: true, showSendToCloud: false });
}
