// The page's start, and its loop: poll the server's status, compose the scene, and let each view draw it.

import { drawAxis } from "./chart/axis.js";
import { drawSelection } from "./chart/gestures.js";
import "./chart/keys.js";
import { clearMarks, drawMarks } from "./chart/marks.js";
import { drawOverview } from "./chart/overview.js";
import { loadPlotly } from "./chart/plot.js";
import { drawToolbar } from "./chart/toolbar.js";
import { drawTrend } from "./chart/trend.js";
import { get } from "./core/api.js";
import { byId, element, note, refill } from "./core/dom.js";
import { composeScene } from "./core/scene.js";
import { resetSlots, retryFailed } from "./core/slot.js";
import { currentState, linkToStream, onState } from "./core/state.js";
import { drawHeader } from "./frame/header.js";
import { drawStreams } from "./frame/streams.js";
import { tokenForm } from "./frame/token.js";
import { drawPanel } from "./panel/panel.js";

/** @import {ApiError} from "./core/api.js" */
/** @import {Scene, Status} from "./core/types.js" */

const FOLLOW_POLL = 2000; // all in ms
const IDLE_POLL = 5000;
const LONGEST_POLL = 40_000;

let opened = currentState().stream;
/** @type {Status | null} Of the opened stream, or of all if none is open. */
let status = null;
/** @type {ApiError | null} */
let failure = null;
let polling = new AbortController();
let pollTimer = 0;

async function poll() {
  clearTimeout(pollTimer);
  polling.abort();
  polling = new AbortController();
  const { signal } = polling;
  const path = opened === null ? "status" : `status?${new URLSearchParams({ stream: opened })}`;
  const hadFailed = failure !== null;
  try {
    const answer = await get(path, AbortSignal.any([signal, AbortSignal.timeout(LONGEST_POLL)]));
    if (signal.aborted) return;
    [status, failure] = [answer, null];
  } catch (error) {
    if (signal.aborted) return;
    failure = /** @type {ApiError} */ (error);
  }
  if (!document.hidden && failure?.code !== "unauthorized") {
    pollTimer = setTimeout(poll, failure || currentState().follow ? FOLLOW_POLL : IDLE_POLL);
  }
  if (hadFailed && !failure) retryFailed();
  draw("poll");
}

/** @param {string} shown */
function showOnly(shown) {
  for (const id of ["blank", "streams", "workspace"]) byId(id).hidden = id !== shown;
  document.body.dataset.page = shown;
}

/**
 * @param {string} title
 * @param {string} text
 * @param {() => HTMLElement} [action]
 */
function showMessage(title, text, action) {
  showOnly("blank");
  refill(byId("blank"), [title, text], () => [element("h2", {}, title), note(text), action?.()]);
}

/** @param {Scene["cause"]} cause */
function draw(cause) {
  const state = currentState();
  if (state.stream !== opened) {
    [opened, status, failure] = [state.stream, null, null];
    resetSlots();
    clearMarks();
    document.querySelector("dialog")?.close();
    poll();
  }
  drawHeader(state, status);
  byId("banner").hidden = true;
  const toList = () => element("a", { href: linkToStream(null) }, "See all streams");
  if (failure?.code === "unauthorized") {
    showMessage("This server needs its token", "Ask whoever runs it for ZOOMSVD_WEB_TOKEN.", () => tokenForm(poll));
  } else if (failure?.code === "unknown_stream") showMessage("No such stream", failure.message, toList);
  else if (failure && !status) showMessage("No answer from the server", `${failure.message} Trying again…`);
  else if (!status) showMessage("", "Loading…");
  else if (opened !== null && status.streams[0].first_time === null) {
    showMessage("This stream has no rows yet", "They will show here as they arrive.", toList);
  } else {
    showOnly(opened === null ? "streams" : "workspace");
    byId("banner").hidden = !failure;
    if (opened === null) drawStreams(status);
    else drawWorkspace(composeScene(state, status, cause));
  }
}

/** @param {Scene} scene */
function drawWorkspace(scene) {
  // The views that ask the server come first, so that it works while the others draw.
  for (const view of [drawTrend, drawPanel, drawOverview, drawToolbar, drawAxis, drawMarks, drawSelection]) view(scene);
}

onState(draw);
addEventListener("resize", () => draw("poll"));
document.addEventListener("visibilitychange", () => document.hidden || poll());
draw("step");
poll()
  .then(loadPlotly)
  .catch(() => {}); // if Plotly fails to load, the first plot tries again and says so
