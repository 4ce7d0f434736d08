// The shapes that the modules share. Replies have more fields; these are the ones that the page reads.

/**
 * @typedef {string | number} SentTime A time in JSON: ISO 8601 text, or a row number.
 * @typedef {{start: bigint, end: bigint}} Span Half-open, in nanoseconds since 1970 or in rows.
 * @typedef {Record<string, number | [number | null, number | null]>} Where
 * @typedef {{code: string, message: string, sensors: string[]}} Warning
 * @typedef {{warnings: Warning[], widened?: boolean, left_out?: string[]}} Warned
 */

/**
 * What the URL holds.
 * @typedef {object} State
 * @property {string | null} stream
 * @property {Span | null} view Null is all of the history.
 * @property {Span | null} selection
 * @property {Span | null} asked The range that the open question is about.
 * @property {Span | null} reference
 * @property {string[]} sensors Those with a lane, which on the page is a strip of the chart. Empty is the first few.
 * @property {string | null} scope "all" or "shown": the sensors that are analysed.
 * @property {Where | null} where
 * @property {string} tab
 * @property {string | null} baseline
 * @property {boolean} follow
 * @property {boolean} utc
 */

/**
 * All that a view needs to draw itself.
 * @typedef {object} Scene
 * @property {State} state
 * @property {Stream} stream
 * @property {boolean} readOnly
 * @property {import("./clock.js").Clock} clock
 * @property {Span} extent From the stream's first row to just after its last.
 * @property {Span} view
 * @property {Span} range What is analysed: the selection, or else the view.
 * @property {string[]} shown
 * @property {string[] | null} analysed Null is all sensors.
 * @property {"step" | "drag" | "poll"} cause
 */

/**
 * @typedef {object} Stream
 * @property {string} name
 * @property {"alarm" | "lagging" | "live" | "idle" | "empty"} state
 * @property {number} n_rows
 * @property {number} n_sensors
 * @property {SentTime | null} first_time
 * @property {SentTime | null} last_time
 * @property {string[]} topics
 * @property {number} lag
 * @property {number} rejected
 * @property {number} lost
 * @property {string[]} alarms
 * @property {string[]} sensors Only when one stream was asked for.
 */

/** @typedef {{now: string, read_only: boolean, has_kafka: boolean, streams: Stream[]}} Status */

/**
 * @typedef {(number | null)[][]} Table
 * @typedef {Warned & {times: SentTime[], last_times: SentTime[], n_rows: number[], sensors: string[],
 *   min: Table, mean: Table, max: Table, error: number[]}} Trend
 * @typedef {Warned & {n_rows: number, sensors: string[], coverage: number[], components_: number[][],
 *   singular_values_: number[], explained_variance_ratio_: number[], mean_: number[], scale_: number[],
 *   error_bound: number | null, first_time: SentTime, last_time: SentTime}} Pca
 */

/**
 * Something that an answer found, shown in a list and on the time axis.
 * @typedef {object} Finding
 * @property {Span} span
 * @property {"match" | "change" | "fault" | "alarm" | "alert" | "normal" | "reference"} kind
 * @property {string} title
 * @property {string} [detail]
 * @property {string[]} [sensors] Those that get a lane when one goes there.
 * @property {string} [label] A few characters for its mark.
 */

export {};
