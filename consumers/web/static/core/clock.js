// Reading and writing times. A stream has real times, in nanoseconds, or else row numbers.

import { floorTo, isStorable, lengthOf } from "./spans.js";
import { count, whole } from "./words.js";

/** @import {SentTime, Span} from "./types.js" */

export const MILLISECOND = 1_000_000n;
export const SECOND = 1000n * MILLISECOND;
export const MINUTE = 60n * SECOND;
export const HOUR = 60n * MINUTE;
export const DAY = 24n * HOUR;

/** @type {[string, bigint][]} */
const UNITS = [
  ["years", 365n * DAY],
  ["days", DAY],
  ["h", HOUR],
  ["min", MINUTE],
  ["s", SECOND],
  ["ms", MILLISECOND],
  ["µs", 1000n],
  ["ns", 1n],
];
/** @type {Record<string, bigint>} */
const TYPED_UNITS = { s: SECOND, m: MINUTE, h: HOUR, d: DAY, w: 7n * DAY };
const TYPED_TIME = /^(\d{4}-\d\d-\d\d)(?:[T ]+(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?)? *(Z|[+-]\d\d:\d\d)?$/;

/**
 * A time from the server, as a BigInt.
 * @param {SentTime} sent
 */
export function received(sent) {
  if (typeof sent === "number") return BigInt(sent);
  const nanoseconds = sent.slice(20, -1).padEnd(9, "0");
  return BigInt(Date.parse(`${sent.slice(0, 19)}Z`)) * MILLISECOND + BigInt(nanoseconds);
}

/**
 * The span from one row's time to just after another's.
 * @param {SentTime} first
 * @param {SentTime} last
 */
export function spanThrough(first, last) {
  return { start: received(first), end: received(last) + 1n };
}

/**
 * ISO 8601 without a zone, and with all nine decimals.
 * @param {bigint} time
 */
export function digitsOf(time) {
  const second = floorTo(time, SECOND);
  const date = new Date(Number(second / MILLISECOND));
  return `${date.toISOString().slice(0, 19)}.${String(time - second).padStart(9, "0")}`;
}

/**
 * A length of time to about two digits, as in "3.5 h".
 * @param {bigint} length
 */
export function duration(length) {
  const [name, unit] = UNITS.find(([, each]) => length >= 2n * each || (length === each && each < DAY)) ?? ["ns", 1n];
  const amount = Number(length) / Number(unit);
  return `${amount < 10 ? Number(amount.toFixed(1)) : Math.round(amount)} ${name}`;
}

export class Clock {
  /**
   * @param {boolean} countsRows
   * @param {boolean} utc
   */
  constructor(countsRows, utc) {
    this.countsRows = countsRows;
    this.utc = utc;
  }

  /**
   * A span as a request's entries.
   * @param {Span} span
   */
  bounds(span) {
    if (this.countsRows) return { start: Math.max(Number(span.start), 0), end: Math.max(Number(span.end), 0) };
    return { start: `${digitsOf(span.start)}Z`, end: `${digitsOf(span.end)}Z` };
  }

  /**
   * How far the clock on the wall is ahead of UTC.
   * @param {bigint} time
   */
  offset(time) {
    if (this.utc || this.countsRows) return 0n;
    return BigInt(Math.round(-60 * new Date(Number(time / MILLISECOND)).getTimezoneOffset())) * SECOND;
  }

  /**
   * A time as it would be typed, without needless zeros.
   * @param {bigint} time
   * @param {bigint} grain What is finer than this may be left out.
   */
  text(time, grain = 1n) {
    if (this.countsRows) return whole(Number(time));
    let kept = 29;
    if (grain >= MINUTE) kept = 16;
    else if (grain >= SECOND) kept = 19;
    else if (grain >= MILLISECOND) kept = 23;
    const digits = digitsOf(time + this.offset(time)).slice(0, kept);
    return digits
      .replace("T", " ")
      .replace(/(\.\d*?)0+$/, "$1")
      .replace(/\.$/, "")
      .replace(/(:\d\d):00$/, "$1");
  }

  /** @param {bigint} time */
  moment(time, grain = 1n) {
    return this.countsRows ? `row ${this.text(time)}` : this.text(time, grain);
  }

  /** @param {Span} span */
  spanText(span) {
    const grain = lengthOf(span) / 100n;
    const [start, end] = [this.text(span.start, grain), this.text(span.end, grain)];
    if (this.countsRows) return `rows ${start} to ${end}`;
    return `${start} to ${start.slice(0, 10) === end.slice(0, 10) ? end.slice(11) : end}`;
  }

  /** @param {bigint} length */
  lengthText(length) {
    return this.countsRows ? count(Number(length), "row") : duration(length);
  }

  /**
   * Reads what a person typed, or throws an error that says what is wanted.
   * @param {string} typed
   */
  parse(typed) {
    const text = typed.trim().toUpperCase();
    if (this.countsRows) {
      if (!/^(\d{1,15}|\d{1,3}(,\d{3}){1,4})$/.test(text)) throw new Error("Type a row number, such as 12000.");
      return BigInt(text.replaceAll(",", ""));
    }
    const time = timeAgo(text) ?? this.#calendarTime(text);
    if (time === null) throw new Error("Type a time such as 2026-03-01, 2026-03-01 14:30:05 or now-2h.");
    if (!isStorable(time)) throw new Error("Times run from the year 1679 to 2260.");
    return time;
  }

  /** @param {string} text */
  #calendarTime(text) {
    const match = TYPED_TIME.exec(text);
    if (!match) return null;
    const [, day, hour = "0", minute = "00", second = "00", decimals = "", zone] = match;
    const wall = `${day}T${hour.padStart(2, "0")}:${minute}:${second}`;
    const milliseconds = Date.parse(wall + (zone ?? (this.utc ? "Z" : "")));
    // Date takes 30 February for a day in March.
    if (Number.isNaN(milliseconds) || !new Date(day).toISOString().startsWith(day)) {
      throw new Error(`There is no such time as ${text}.`);
    }
    return BigInt(milliseconds) * MILLISECOND + BigInt(decimals.padEnd(9, "0"));
  }
}

/** @param {string} text */
function timeAgo(text) {
  const match = /^NOW(?: *- *(\d+) *([SMHDW]))?$/.exec(text);
  if (!match) return null;
  const [, amount = "0", unit = "S"] = match;
  return BigInt(Date.now()) * MILLISECOND - BigInt(amount) * TYPED_UNITS[unit.toLowerCase()];
}
