// Arithmetic on spans. A double has 53 bits and a time has 63, so times stay BigInt and only fractions are doubles.

/** @import {Span} from "./types.js" */

const LIMIT = 9_200_000_000_000_000_000n; // just inside int64
const NARROWEST = 4n;

/** @param {Span} span */
export function lengthOf(span) {
  return span.end - span.start;
}

/** @param {bigint} time */
export function isStorable(time) {
  return -LIMIT <= time && time <= LIMIT;
}

/**
 * @template {number | bigint} T
 * @param {T} value
 * @param {T} low
 * @param {T} high
 */
export function clamp(value, low, high) {
  if (value < low) return low;
  if (value > high) return high; // Math.min takes no BigInt
  return value;
}

/**
 * Where a time lies in a span: 0 at its start and 1 at its end.
 * @param {Span} span
 * @param {bigint} time
 */
export function fractionOf(span, time) {
  return Number(time - span.start) / Number(lengthOf(span));
}

/**
 * @param {Span} span
 * @param {number} fraction
 */
export function partOf(span, fraction) {
  return BigInt(Math.round(Number(lengthOf(span)) * fraction));
}

/**
 * @param {Span} span
 * @param {bigint} step
 */
export function shifted(span, step) {
  return { start: span.start + step, end: span.end + step };
}

/**
 * The span made `factor` times as long, with the time at the fraction `pivot` staying where it is.
 * @param {Span} span
 * @param {number} factor
 */
export function scaled(span, factor, pivot = 0.5) {
  let length = partOf(span, factor);
  if (factor > 1) length += 1n; // or else rounding would keep a span of a few rows as it is
  if (length < NARROWEST) length = NARROWEST;
  const start = span.start + BigInt(Math.round(Number(lengthOf(span) - length) * pivot));
  return { start, end: start + length };
}

/**
 * The span moved into `bounds`, or the bounds themselves if it is longer.
 * @param {Span} span
 * @param {Span} bounds
 */
export function inside(span, bounds) {
  if (lengthOf(span) >= lengthOf(bounds)) return bounds;
  return shifted(span, clamp(span.start, bounds.start, bounds.end - lengthOf(span)) - span.start);
}

/**
 * @param {Span} one
 * @param {Span} other
 */
export function overlaps(one, other) {
  return one.start < other.end && other.start < one.end;
}

/**
 * @param {Span} one
 * @param {Span} other
 */
export function isSame(one, other) {
  return one.start === other.start && one.end === other.end;
}

/**
 * Rounds down to a multiple of `step`, also before 1970.
 * @param {bigint} time
 * @param {bigint} step
 */
export function floorTo(time, step) {
  return time - (((time % step) + step) % step);
}

/**
 * Lays an element over the part of its parent that `span` has of `frame`.
 * @param {HTMLElement} box
 * @param {Span} span
 * @param {Span} frame
 */
export function place(box, span, frame) {
  const [left, right] = [span.start, span.end].map((time) => clamp(fractionOf(frame, time), -0.01, 1.01));
  box.style.left = `${100 * left}%`;
  box.style.width = `${100 * (right - left)}%`;
  return box;
}
