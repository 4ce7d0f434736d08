// A slot is a part of the page that shows the answer to one question at a time.

import { ApiError } from "./api.js";
import { button, element, fill, keyOf, note } from "./dom.js";
import { currentState } from "./state.js";

/** @import {Scene} from "./types.js" */
/** @typedef {(signal: AbortSignal) => Promise<() => unknown>} Job Asks the server, and gives a function that draws. */

const PATIENCE = 500; // ms for which a drag waits for the answer that is on its way
const REST_FACTOR = 4; // a poll asks again only after so many times the time that the last answer took

/** @type {Slot[]} */
const slots = [];

/** Asks again whatever failed, as when the server is back. */
export function retryFailed() {
  for (const slot of slots) slot.retry();
}

/** Cancels every question and hides every answer, as when another stream is opened. */
export function resetSlots() {
  for (const slot of slots) slot.reset();
}

/** Its element's `data-state` is "blank", "loading" (with no answer yet), "updating", "ready" or "failed". */
export class Slot {
  #box;
  #showFailure;
  #key = "";
  /** @type {{controller: AbortController, began: number} | null} */
  #running = null;
  /** @type {{job: Job, isPoll: boolean} | null} */
  #waiting = null;
  #restUntil = 0;
  #restTimer = 0;
  /** @type {Job | null} */
  #failed = null;

  /**
   * @param {HTMLElement} box
   * @param {(explanation: HTMLElement, error: ApiError) => void} [showFailure] By default it fills the box.
   */
  constructor(box, showFailure = (explanation) => fill(box, explanation)) {
    this.#box = box;
    this.#showFailure = showFailure;
    slots.push(this);
    this.reset();
  }

  /**
   * Runs the job, unless its `inputs` are those of the last one. A step cancels the running job. A drag or a poll
   * queues behind it instead, because answers that are always cancelled would never be seen.
   * @param {unknown} inputs
   * @param {Scene["cause"]} cause
   * @param {Job} job
   */
  run(inputs, cause, job) {
    const key = keyOf(inputs);
    if (key === this.#key) {
      if (cause === "step" && this.#waiting) this.#start(this.#waiting.job, false);
      return;
    }
    this.#key = key;
    const isYoung = this.#running && performance.now() - this.#running.began < PATIENCE;
    if (cause === "poll" || (cause === "drag" && isYoung)) {
      this.#waiting = { job, isPoll: cause === "poll" };
      this.#startWaiting();
    } else this.#start(job, false);
  }

  retry() {
    if (this.#failed) this.#start(this.#failed, false);
  }

  reset() {
    this.#cancel();
    this.#key = "";
    this.#restUntil = 0;
    this.#setState("blank");
  }

  #startWaiting() {
    clearTimeout(this.#restTimer);
    if (this.#running || !this.#waiting) return;
    const { job, isPoll } = this.#waiting;
    const rest = isPoll ? this.#restUntil - performance.now() : 0;
    if (rest > 0) this.#restTimer = setTimeout(() => this.#start(job, isPoll), rest);
    else this.#start(job, isPoll);
  }

  #cancel() {
    clearTimeout(this.#restTimer);
    this.#running?.controller.abort();
    this.#running = this.#waiting = this.#failed = null;
  }

  /** @param {string} state */
  #setState(state) {
    this.#box.dataset.state = state;
    this.#box.ariaBusy = String(state === "loading" || state === "updating");
  }

  /**
   * @param {Job} job
   * @param {boolean} isQuiet The old answer is not dimmed meanwhile.
   */
  async #start(job, isQuiet) {
    this.#cancel();
    const [controller, began] = [new AbortController(), performance.now()];
    this.#running = { controller, began };
    if (["blank", "loading", "failed"].includes(this.#box.dataset.state ?? "")) this.#setState("loading");
    else if (!isQuiet) this.#setState("updating");
    let outcome = "ready";
    try {
      const draw = await job(controller.signal);
      if (controller.signal.aborted) return;
      await draw();
    } catch (error) {
      if (controller.signal.aborted) return;
      outcome = "failed";
      this.#fail(job, error);
    }
    if (controller.signal.aborted) return;
    this.#running = null;
    this.#setState(outcome);
    this.#restUntil = performance.now() + REST_FACTOR * (performance.now() - began);
    this.#startWaiting();
  }

  /**
   * @param {Job} job
   * @param {unknown} thrown
   */
  #fail(job, thrown) {
    if (!(thrown instanceof ApiError)) reportError(thrown); // a fault of the page's own
    const error = thrown instanceof ApiError ? thrown : new ApiError("internal", String(thrown));
    this.#failed = job;
    const isFinal = ["empty_range", "pruned", "bad_request", "too_large"].includes(error.code);
    const again = !isFinal && button("Try again", retryFailed);
    const className = isFinal ? "notice" : "notice failure";
    const noRows = currentState().where ? "No row in this range meets the condition." : "No rows in this range.";
    const message = error.code === "empty_range" ? noRows : error.message;
    this.#showFailure(element("div", { className }, note(message, ""), again), error);
  }
}
