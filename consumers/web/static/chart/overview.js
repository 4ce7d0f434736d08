// The strip under the lanes: all of the history, and the view's place in it.

import { ask } from "../core/api.js";
import { byId, fill, refill, shortened } from "../core/dom.js";
import { Slot } from "../core/slot.js";
import { isSame, lengthOf, place } from "../core/spans.js";
import { bucketsOf, drawLanes, lanesOf, loadPlotly, pausesOf } from "./plot.js";

/** @import {Scene} from "../core/types.js" */

const POINTS = 300;

const box = byId("overview-plot");
const slot = new Slot(box, () => {}); // the lanes above say what failed

/** @param {Scene} scene */
export function drawOverview({ stream, clock, extent, view, shown, cause }) {
  place(byId("overview-view"), view, extent).classList.toggle("whole", isSame(view, extent));
  const title = [`All ${clock.lengthText(lengthOf(extent))}`, shown[0]];
  refill(byId("overview-title"), title, () => title.map(shortened));
  // A live stream is drawn again only once it has grown by about a point.
  const growth = Math.round(POINTS * Math.log(Number(lengthOf(extent))));
  slot.run([shown[0], growth], cause, async (signal) => {
    const entries = { stream: stream.name, sensors: [shown[0]], points: POINTS };
    const [trend, plotly] = await Promise.all([ask("trend", entries, signal), loadPlotly()]);
    return () => {
      const buckets = bucketsOf(trend, extent);
      fill(byId("overview-pauses"), ...pausesOf(buckets));
      return drawLanes(plotly, box, buckets, lanesOf(trend));
    };
  });
}
