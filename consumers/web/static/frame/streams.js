// The list of streams, with those that need attention first.

import { duration, received, SECOND } from "../core/clock.js";
import { button, byId, element, note, refill, table, tableRow } from "../core/dom.js";
import { linkToStream } from "../core/state.js";
import { count, listed, matcher, naturalOrder, whole } from "../core/words.js";
import { rejectedButton } from "./rejected.js";

/** @import {Status, Stream} from "../core/types.js" */

const STATES = { alarm: "In alarm", lagging: "Lagging", live: "Live", idle: "Idle", empty: "Empty" };
const URGENCY = Object.keys(STATES);
const PAGE = 100;
const JUST_NOW = 5n * SECOND;

const search = /** @type {HTMLInputElement} */ (byId("stream-search"));
let wantedState = "";
let mostListed = PAGE;
let redraw = () => {};

/** @param {Stream} stream */
export function statePill({ state, lag, alarms }) {
  const titles = {
    alarm: `Not normal by ${listed(alarms)}`,
    lagging: `${count(lag, "message")} not read yet`,
    live: "Its last row is under 5 minutes old",
    idle: "No row with a time in the last 5 minutes",
    empty: "It has no rows",
  };
  return element("span", { className: `pill ${state}`, title: titles[state] }, STATES[state]);
}

/**
 * @param {Stream} stream
 * @param {Status} status
 */
export function ageOf({ last_time }, { now }) {
  if (typeof last_time !== "string") return "";
  const age = received(now) - received(last_time);
  if (age < -JUST_NOW) return `${duration(-age)} ahead`;
  return age < JUST_NOW ? "just now" : `${duration(age)} ago`;
}

/** @param {Status} status */
export function drawStreams(status) {
  const sorted = status.streams.toSorted(
    (a, b) => URGENCY.indexOf(a.state) - URGENCY.indexOf(b.state) || naturalOrder(a.name, b.name),
  );
  redraw = () => {
    const matches = matcher(search.value);
    const named = sorted.filter(({ name }) => matches(name));
    drawFilters(named);
    drawList(
      named.filter(({ state }) => !wantedState || state === wantedState),
      status,
    );
  };
  redraw();
}

/** @param {Stream[]} streams */
function drawFilters(streams) {
  const filters = Object.entries({ "": "All", ...STATES })
    .map(([state, label]) => ({ state, label, n: streams.filter((each) => !state || each.state === state).length }))
    .filter(({ state, n }) => n > 0 || !state || state === wantedState);
  /** @param {string} state */
  function choose(state) {
    wantedState = state;
    redraw();
  }
  refill(byId("stream-filters"), [filters, wantedState], () =>
    filters.map(({ state, label, n }) =>
      button(`${label} ${whole(n)}`, () => choose(state), { ariaPressed: String(state === wantedState) }),
    ),
  );
}

/**
 * @param {Stream[]} found
 * @param {Status} status
 */
function drawList(found, status) {
  const shown = found.slice(0, mostListed);
  const ages = shown.map((stream) => ageOf(stream, status));
  refill(byId("stream-list"), [shown, ages, found.length, status.streams.length, linkToStream(null)], () => {
    if (status.streams.length === 0) {
      const how = "Send rows to Kafka, or run zoomsvd import on a file. Streams show here as they arrive.";
      return [element("div", { className: "message" }, element("h2", {}, "No streams yet"), note(how))];
    }
    if (found.length === 0) return [note("No stream matches.", "message")];
    const rows = shown.map((stream, at) =>
      tableRow(
        element("a", { href: linkToStream(stream.name) }, stream.name),
        statePill(stream),
        ages[at] || (stream.n_rows > 0 && "has no times"),
        whole(stream.n_sensors),
        whole(stream.n_rows),
        stream.lag > 0 && whole(stream.lag),
        rejectedButton(stream, status),
      ),
    );
    const headings = ["Stream", "State", "Last row", "Sensors", "Rows", "Lag", "Rejected"];
    const left = found.length - shown.length;
    return [table(headings, rows, "streams"), left > 0 && button(`Show more (${whole(left)} left)`, listMore)];
  });
}

function listMore() {
  mostListed += PAGE;
  redraw();
}

search.addEventListener("input", () => {
  mostListed = PAGE;
  redraw();
});
search.addEventListener("keydown", (event) => event.key === "Enter" && byId("stream-list").querySelector("a")?.click());
