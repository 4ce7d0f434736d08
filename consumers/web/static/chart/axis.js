// The time axis. Its ticks fall on round times of the wall's clock, from years down to nanoseconds.

import { DAY, digitsOf, HOUR, MILLISECOND, MINUTE, SECOND } from "../core/clock.js";
import { byId, element, refill } from "../core/dom.js";
import { floorTo, fractionOf, lengthOf } from "../core/spans.js";

/** @import {Clock} from "../core/clock.js" */
/** @import {Scene, Span} from "../core/types.js" */
/** @typedef {{time: bigint, label: string}} Tick */

const PIXELS_A_TICK = 80;
const PIXELS_A_LETTER = 7;
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const MONTH_STEPS = [1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200, 2400];

/** @param {number} powers */
function decimalSteps(powers) {
  return Array.from({ length: powers }, (_, power) => [1n, 2n, 5n].map((n) => n * 10n ** BigInt(power))).flat();
}

const ROW_STEPS = decimalSteps(20);
const TIME_STEPS = [
  ...decimalSteps(9),
  ...[SECOND, MINUTE].flatMap((unit) => [1n, 2n, 5n, 10n, 15n, 30n].map((n) => n * unit)),
  ...[1n, 2n, 3n, 6n, 12n].map((n) => n * HOUR),
  ...[1n, 2n, 4n, 7n, 14n].map((n) => n * DAY),
];

/**
 * Rounds a time that was pointed at to the roundest one within a pixel or so.
 * @param {bigint} time
 * @param {bigint} pixel
 * @param {Clock} clock
 */
export function rounded(time, pixel, clock) {
  const step = (clock.countsRows ? ROW_STEPS : TIME_STEPS).findLast((each) => each <= pixel && each <= DAY) ?? 1n;
  const offset = clock.offset(time);
  return floorTo(time + offset + step / 2n, step) - offset;
}

/**
 * The shortest round length that is at least `least`, if there is one under a month.
 * @param {bigint} least
 * @param {Clock} clock
 */
export function roundLength(least, clock) {
  return (clock.countsRows ? ROW_STEPS : TIME_STEPS).find((each) => each >= least);
}

/**
 * @param {Span} view
 * @param {Clock} clock
 * @param {number} most
 * @returns {Tick[]}
 */
function ticksOf(view, clock, most) {
  const least = lengthOf(view) / BigInt(most);
  const step = roundLength(least, clock);
  if (!step) return monthTicks(view, clock, Number(least / DAY) / 30);
  const ticks = [];
  // Short steps are even in real time. Long ones are even on the wall, whose clock may be changed within the view.
  const offset = clock.offset(view.start);
  for (let wall = floorTo(view.start + offset, step); wall < view.end + offset + step; wall += step) {
    const time = wall - (step > HOUR ? clock.offset(wall - offset) : offset);
    ticks.push({ time, label: clock.countsRows ? clock.text(time) : timeLabel(time + clock.offset(time), step) });
  }
  return ticks;
}

/**
 * @param {bigint} wall
 * @param {bigint} step
 */
function timeLabel(wall, step) {
  const digits = digitsOf(wall);
  if (wall % DAY === 0n) return `${Number(digits.slice(8, 10))} ${MONTHS[Number(digits.slice(5, 7)) - 1]}`;
  if (step >= SECOND) return digits.slice(11, step >= MINUTE ? 16 : 19);
  const decimals = 10 - String(step).length;
  return digits.slice(decimals > 3 ? 16 : 11, 20 + decimals);
}

/**
 * @param {Span} view
 * @param {Clock} clock
 * @param {number} leastMonths
 */
function monthTicks(view, clock, leastMonths) {
  const step = MONTH_STEPS.find((each) => each >= leastMonths) ?? 12_000;
  const [first, last] = [view.start, view.end].map((time) => Number(digitsOf(time).slice(0, 4)));
  const ticks = [];
  for (let months = Math.floor((12 * first) / step) * step; months <= 12 * (last + 1); months += step) {
    const [year, month] = [Math.floor(months / 12), months % 12];
    const wall = BigInt(Date.UTC(year, month)) * MILLISECOND;
    ticks.push({ time: wall - clock.offset(wall), label: month === 0 ? String(year) : MONTHS[month] });
  }
  return ticks;
}

/** @param {Scene} scene */
export function drawAxis({ view, clock }) {
  const width = byId("axis").clientWidth;
  const hasLongLabels = !clock.countsRows && lengthOf(view) < 10n * SECOND;
  const most = Math.max(2, Math.floor(width / PIXELS_A_TICK / (hasLongLabels ? 1.4 : 1)));
  const ticks = ticksOf(view, clock, most)
    .map(({ time, label }) => ({ label, at: fractionOf(view, time) }))
    .filter(({ at }) => at >= 0 && at < 1);
  /** @param {typeof ticks[0]} tick */
  const placed = ({ at, label }) => element("span", { style: `left: ${100 * at}%` }, label);
  /** @param {typeof ticks[0]} tick */
  const fits = ({ at, label }) => (1 - at) * width > (label.length * PIXELS_A_LETTER) / 2;
  refill(byId("axis"), ticks, () => ticks.filter(fits).map(placed));
  refill(byId("grid"), ticks, () => ticks.map(({ at }) => placed({ at, label: "" })));
  const zone = clock.utc ? "UTC" : "local time";
  byId("axis-title").textContent = clock.countsRows ? "Row number" : `${clock.lengthText(lengthOf(view))}, ${zone}`;
}
