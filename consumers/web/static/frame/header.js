// The bar on top: the open stream and its state, the time zone, sharing and the theme.

import { button, byId, element, note, openDialog, refill, toast } from "../core/dom.js";
import { currentScene } from "../core/scene.js";
import { currentState, linkTo, linkToStream, update } from "../core/state.js";
import { count } from "../core/words.js";
import { offerDownload } from "./download.js";
import { rejectedButton } from "./rejected.js";
import { ageOf, statePill } from "./streams.js";

/** @import {State, Status} from "../core/types.js" */

const THEME_KEY = "zoomsvd theme";
const root = document.documentElement;

/**
 * @param {State} state
 * @param {Status | null} status
 */
export function drawHeader(state, status) {
  document.title = state.stream === null ? "zoomsvd" : `${state.stream} · zoomsvd`;
  byId("home").setAttribute("href", linkToStream(null));
  byId("zone").textContent = state.utc ? "UTC" : "Local time";
  const stream = state.stream === null ? undefined : status?.streams[0];
  byId("zone").hidden = state.stream === null || typeof stream?.first_time !== "string";
  const age = stream && status && ageOf(stream, status);
  const behind = stream?.state === "lagging" && `${count(stream.lag, "message")} behind`;
  const inputs = [state.stream, stream?.state, stream?.rejected, stream?.lost, stream?.alarms, age, behind];
  refill(byId("identity"), [inputs, status?.read_only], () => [
    state.stream !== null && element("h1", { title: state.stream }, state.stream),
    stream && statePill(stream),
    stream?.state === "alarm" &&
      button("See why", () => update({ tab: "normal", baseline: stream.alarms[0] }), { className: "link" }),
    behind && note(behind),
    age && note(`last row ${age}`),
    stream && status && rejectedButton(stream, status),
    status?.read_only && note("read-only"),
  ]);
}

/** "All of the history" grows, so the link names the times that are in view now. */
async function share() {
  const { state, view } = currentScene();
  const link = new URL(linkTo({ ...state, view }), location.href).href;
  try {
    await navigator.clipboard.writeText(link);
    toast("The link to this view is copied.");
  } catch {
    // Browsers keep the clipboard from pages that come over plain HTTP.
    const input = element("input", { value: link, readOnly: true, ariaLabel: "Link" });
    openDialog("Share this view", note("Copy this link."), input);
    input.select();
  }
}

function toggleTheme() {
  const systemTheme = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const wanted = (root.style.colorScheme || systemTheme) === "dark" ? "light" : "dark";
  root.style.colorScheme = wanted === systemTheme ? "" : wanted;
  localStorage.setItem(THEME_KEY, root.style.colorScheme);
}

root.style.colorScheme = localStorage.getItem(THEME_KEY) ?? "";
byId("theme").onclick = toggleTheme;
byId("zone").onclick = () => update({ utc: !currentState().utc });
byId("share").onclick = share;
byId("download").onclick = offerDownload;
