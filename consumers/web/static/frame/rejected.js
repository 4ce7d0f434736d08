// How many of a stream's messages were rejected, and why.

import { get } from "../core/api.js";
import { button, element, fill, note, openDialog } from "../core/dom.js";
import { Slot } from "../core/slot.js";
import { count, listed, whole } from "../core/words.js";

/** @import {Status, Stream} from "../core/types.js" */
/** @typedef {{count: number, cause: string, topic: string, offset: number, value: string | null}} Cause */

const box = element("div");
const slot = new Slot(box);

/**
 * @param {Stream} stream
 * @param {Status} status
 */
export function rejectedButton(stream, status) {
  const { rejected, lost } = stream;
  const label = [rejected > 0 && `${whole(rejected)} rejected`, lost > 0 && `${whole(lost)} lost`].filter(Boolean);
  return label.length > 0 && button(label.join(", "), () => explain(stream, status), { className: "link trouble" });
}

/**
 * @param {Stream} stream
 * @param {Status} status
 */
function explain({ topics, rejected, lost }, { has_kafka }) {
  const dialog = openDialog(
    "Rejected messages",
    note(`${count(rejected, "message")} could not be stored. All streams on these topics count: ${listed(topics)}.`),
    lost > 0 && note(`Kafka deleted ${count(lost, "message")} before they were read.`, "notice"),
    has_kafka ? box : note("To see why, start zoomsvd web with -b BROKERS, or run zoomsvd dead-letters.", "notice"),
  );
  dialog.addEventListener("close", () => slot.reset());
  if (!has_kafka) return;
  slot.run(topics, "step", async (signal) => {
    /** @type {{causes: Cause[], complete: boolean}} */
    const { causes, complete } = await get("rejected", signal);
    const own = causes.filter(({ topic }) => topics.includes(topic));
    return () =>
      fill(
        box,
        ...own.map(causeCard),
        own.length === 0 && note("Kafka no longer holds these messages, or they have been sent again."),
        !complete && note("Only the commonest causes are listed. zoomsvd dead-letters has them all."),
      );
  });
}

/** @param {Cause} cause */
function causeCard(cause) {
  return element(
    "div",
    { className: "card" },
    element("strong", {}, `${count(cause.count, "message")}: ${cause.cause}`),
    note(`The latest, at offset ${whole(cause.offset)} of ${cause.topic}:`),
    element("pre", {}, cause.value ?? "(empty)"),
  );
}
