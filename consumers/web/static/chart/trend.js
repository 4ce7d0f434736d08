// The sensors' lanes, their labels, and the values under the pointer.

import { ask } from "../core/api.js";
import { received } from "../core/clock.js";
import { button, byId, element, fill, note, openDialog, shortened } from "../core/dom.js";
import { currentScene, freshness, showAll } from "../core/scene.js";
import { Slot } from "../core/slot.js";
import { clamp, fractionOf, isSame, lengthOf } from "../core/spans.js";
import { update } from "../core/state.js";
import { count, reading, sentence, whole } from "../core/words.js";
import { cautions } from "../panel/cautions.js";
import { bucketsOf, drawLanes, lanesOf, loadPlotly, pausesOf } from "./plot.js";

/** @import {Scene, Span, Trend} from "../core/types.js" */
/** @import {Lane, Plotly} from "./plot.js" */

const PIXELS_A_POINT = 2;
const MOST_POINTS = 1000;
const VISIBLE_ERROR = 0.01; // of a lane's scale

/** @type {{trend: Trend, view: Span, x: number[], lanes: Lane[], readouts: HTMLElement[]} | null} */
let drawn = null;
/** @type {number | null} Where the values are read, as a fraction of the width. */
let pointed = null;

const slot = new Slot(byId("stage"), (explanation, error) => {
  drawn = null;
  readAt(null);
  byId("trend-note").replaceChildren();
  byId("trend-warnings").replaceChildren();
  const isEmpty = error.code === "empty_range";
  const empty = [element("h2", {}, "No rows in this range"), button("Show all of the history", showAll)];
  fill(byId("trend-message"), ...(isEmpty ? empty : [explanation]));
});

/** @param {Scene} scene */
export function drawTrend({ stream, clock, view, shown, cause }) {
  byId("lanes").style.setProperty("--lanes", String(shown.length));
  slideTo(view);
  const { clientWidth } = byId("surface");
  const points = Math.min(Math.ceil(clientWidth / PIXELS_A_POINT) + 1, MOST_POINTS);
  const entries = { stream: stream.name, ...clock.bounds(view), sensors: shown, points };
  slot.run([entries, freshness(view)], cause, async (signal) => {
    /** @type {[Trend, Plotly]} */
    const [trend, plotly] = await Promise.all([ask("trend", entries, signal), loadPlotly()]);
    return () => {
      const [buckets, lanes] = [bucketsOf(trend, view), lanesOf(trend)];
      const readouts = lanes.map(() => element("output", { ariaLive: "off" }));
      drawn = { trend, view, x: buckets.x, lanes, readouts };
      fill(byId("lane-labels"), ...lanes.map((lane, at) => laneLabel(trend, lane, at, readouts[at])));
      fill(byId("trend-message"));
      fill(byId("pauses"), ...pausesOf(buckets));
      fill(byId("trend-warnings"), ...cautions({ warnings: trend.warnings.filter(({ code }) => code !== "blurred") }));
      fill(byId("trend-note"), resolutionOf(trend));
      slideTo(currentScene().view);
      readAt(pointed);
      return drawLanes(plotly, byId("plot"), buckets, lanes);
    };
  });
}

/**
 * Until the new rows come, the old picture is moved and stretched to where it belongs. That needs no redraw.
 * @param {Span} view
 */
function slideTo(view) {
  if (!drawn) return;
  const stretch = Number(lengthOf(drawn.view)) / Number(lengthOf(view));
  const { style } = byId("picture");
  style.transform = `translateX(${100 * fractionOf(view, drawn.view.start)}%) scaleX(${stretch})`;
  style.visibility = stretch > 50 ? "hidden" : "";
}

/** @param {Trend} trend */
function resolutionOf(trend) {
  const rows = count(
    trend.n_rows.reduce((sum, n) => sum + n, 0),
    "row",
  );
  if (trend.widened) return `${rows}: only summaries are kept of this old history`;
  return trend.n_rows.every((n) => n <= 1) ? `${rows}, each drawn` : `${rows}, as mean and extremes`;
}

/**
 * @param {Trend} trend
 * @param {Lane} lane
 * @param {number} column
 * @param {HTMLElement} readout
 */
function laneLabel(trend, { low, high }, column, readout) {
  const [name, error] = [trend.sensors[column], trend.error[column]];
  const hide = () => update({ sensors: trend.sensors.filter((each) => each !== name) });
  const limits = low < high ? [high, low] : [low].filter(Number.isFinite);
  const bound = `± ${reading(Number(error?.toPrecision(2)))}`;
  const meaning = `The rows are stored compressed. At worst, a value that is drawn here is off by ${bound}.`;
  const blurs = trend.warnings.filter(({ code, sensors }) => code === "blurred" && sensors.includes(name));
  const explain = () => openDialog(name, note(meaning, ""), ...blurs.map(({ message }) => note(sentence(message))));
  const caution = blurs.length > 0 ? `blurred, ${bound}` : `${bound} at most`;
  const className = blurs.length > 0 ? "link bound blurred" : "link bound";
  return element(
    "div",
    { className: "lane-label" },
    element("div", { className: "lane-name" }, shortened(name)),
    readout,
    low > high && note("no values here", "bound"),
    low < high && error > VISIBLE_ERROR * (high - low) && button(caution, explain, { className, title: meaning }),
    element("div", { className: "scale" }, ...limits.map((limit) => element("span", {}, reading(limit, high - low)))),
    trend.sensors.length > 1 && button("×", hide, { className: "quiet hide", ariaLabel: `Hide ${name}` }),
  );
}

/**
 * @param {number[]} x
 * @param {number} fraction
 */
function nearest(x, fraction) {
  const distances = x.map((each) => Math.abs(each - fraction));
  return distances.indexOf(Math.min(...distances));
}

/** @param {number} step In buckets. */
export function readNext(step) {
  if (drawn) readAt(drawn.x[clamp(nearest(drawn.x, pointed ?? 0.5) + step, 0, drawn.x.length - 1)]);
}

/**
 * Shows each lane's value at a fraction of the view's width, or with null none.
 * @param {number | null} fraction
 */
export function readAt(fraction) {
  const cursor = byId("cursor");
  pointed = fraction;
  cursor.hidden = fraction === null || !drawn || !isSame(drawn.view, currentScene().view);
  byId("lanes").classList.toggle("reading", !cursor.hidden);
  if (fraction === null || !drawn) return;
  const { trend, x, lanes, readouts, view } = drawn;
  const at = nearest(x, fraction);
  const rows = trend.n_rows[at];
  const time = currentScene().clock.moment(received(trend.times[at]), rows === 1 ? 1n : lengthOf(view) / 1000n);
  cursor.style.left = `${100 * x[at]}%`;
  cursor.classList.toggle("flipped", x[at] > 0.6);
  fill(cursor, element("span", {}, rows > 1 ? `${time} · mean of ${whole(rows)} rows` : time));
  lanes.forEach((lane, column) => {
    readouts[column].textContent = reading(lane.mean[at], (lane.high - lane.low) / 10);
  });
}
