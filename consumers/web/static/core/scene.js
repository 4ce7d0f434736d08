// The scene joins the URL's state with what the server says of the stream. The moves that all controls share are here.

import { Clock, HOUR, MINUTE, spanThrough } from "./clock.js";
import { inside, isSame, lengthOf, overlaps, scaled } from "./spans.js";
import { update } from "./state.js";

/** @import {Finding, Scene, Span, State, Status} from "./types.js" */

export const MOST_LANES = 24;
const FIRST_LANES = 8;
const MOST_ANALYSED = 100; // with more sensors, an analysis of them all is too slow to follow a drag

/** @type {Scene} */
let scene;

export function currentScene() {
  return scene;
}

/**
 * @param {State} state
 * @param {Status} status Of one stream, which has rows.
 * @param {Scene["cause"]} cause
 */
export function composeScene(state, status, cause) {
  const [stream] = status.streams;
  const extent = spanThrough(stream.first_time ?? 0, stream.last_time ?? 0);
  const clock = new Clock(typeof stream.first_time === "number", state.utc);
  if (lengthOf(extent) === 1n && !clock.countsRows) extent.start -= MINUTE; // a first row is not shown on an axis of 1 ns
  let view = state.view ?? extent;
  if (state.follow) view = { start: extent.end - lengthOf(view), end: extent.end };
  const known = state.sensors.filter((name) => stream.sensors.includes(name)).slice(0, MOST_LANES);
  const shown = known.length > 0 ? known : stream.sensors.slice(0, FIRST_LANES);
  const scope = state.scope ?? (stream.n_sensors > MOST_ANALYSED ? "shown" : "all");
  scene = {
    state,
    stream,
    readOnly: status.read_only,
    clock,
    extent,
    view,
    range: state.selection ?? view,
    shown,
    analysed: scope === "shown" ? shown : null,
    cause,
  };
  return scene;
}

/**
 * What changes when rows arrive in a span, and so has its question asked again.
 * @param {Span} span
 */
export function freshness(span) {
  return span.end >= scene.extent.end ? scene.stream.n_rows : null;
}

/**
 * The changes that show a span, kept within the history. A selection that would be out of sight is dropped.
 * @param {Span} span
 * @returns {Partial<State>}
 */
export function showing(span) {
  const view = inside(span, scene.extent);
  const { selection } = scene.state;
  const isInSight = selection && overlaps(selection, view);
  return { view: isSame(view, scene.extent) ? null : view, follow: false, selection: isInSight ? selection : null };
}

/** @param {number} factor Below 1 zooms in. */
export function zoom(factor) {
  const { follow } = scene.state;
  update({ ...showing(scaled(scene.view, factor, follow ? 1 : 0.5)), follow });
}

export function zoomToSelection() {
  const { selection } = scene.state;
  if (selection) update({ ...showing(scaled(selection, 1)), selection: null });
}

export function showAll() {
  update({ view: null, follow: false });
}

export function toggleFollow() {
  const { state, view, extent, clock } = scene;
  if (state.follow) update({ follow: false, view });
  else {
    const latest = { start: extent.end - (clock.countsRows ? 1000n : HOUR), end: extent.end };
    update({ follow: true, selection: null, view: state.view ?? (latest.start > extent.start ? latest : null) });
  }
}

/**
 * The lanes, with these sensors on top if they have none yet.
 * @param {string[]} sensors
 */
export function withLanes(sensors) {
  const added = sensors.filter((name) => !scene.shown.includes(name));
  return added.length > 0 ? [...added, ...scene.shown].slice(0, MOST_LANES) : scene.state.sensors;
}

/**
 * Shows a finding with its surroundings, and selects it.
 * @param {Finding} finding
 */
export function goTo({ span, kind, sensors = [] }) {
  const { extent, stream, state } = scene;
  const rowStep = lengthOf(extent) / BigInt(stream.n_rows) + 1n;
  const around = kind === "change" ? lengthOf(state.asked ?? scene.view) / 16n : lengthOf(span);
  const margin = around > 30n * rowStep ? around : 30n * rowStep;
  update({
    ...showing({ start: span.start - margin, end: span.end + margin }),
    selection: kind === "change" ? null : span,
    sensors: withLanes(sensors.slice(0, 3)),
  });
}
