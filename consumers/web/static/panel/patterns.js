// The range's structure. A principal component is called a pattern here, and its variance a share of the movement.

import { ask } from "../core/api.js";
import { spanThrough } from "../core/clock.js";
import { byId, element, fill, note } from "../core/dom.js";
import { currentScene, freshness } from "../core/scene.js";
import { Slot } from "../core/slot.js";
import { count, listed, percent, reading, signed } from "../core/words.js";
import { cautions } from "./cautions.js";
import { drawCorrelations, hideCorrelations } from "./correlations.js";
import { sensorButton } from "./findings.js";
import { drawScores, hideScores } from "./scores.js";

/** @import {Pca, Scene} from "../core/types.js" */

const MOST_PATTERNS = 4;
const ENOUGH = 0.9; // of the movement: no further patterns are shown
const MOST_MEMBERS = 5;
const LEADING = 0.5; // of a pattern's largest weight: such sensors are named in its sentence
const MEMBER = 0.25; // and such are listed
const FEW_ROWS = 20;

const box = byId("patterns");
const slot = new Slot(box, (explanation) => {
  fill(box, explanation);
  hideDetails();
});
/** @type {{pca: Pca, scene: Scene} | null} The last answer, and what it was asked in. */
let answered = null;

function hideDetails() {
  answered = null;
  hideCorrelations();
  hideScores();
}

/**
 * @param {Scene} scene
 * @param {boolean} isOpen
 */
export function drawPatterns(scene, isOpen) {
  if (!isOpen) {
    slot.reset();
    hideDetails();
    return;
  }
  const { stream, clock, range, analysed, state, cause } = scene;
  const rows = { stream: stream.name, ...clock.bounds(range), where: state.where };
  const entries = { ...rows, sensors: analysed, scale: true, k: MOST_PATTERNS };
  slot.run([entries, freshness(range)], cause, async (signal) => {
    /** @type {Pca} */
    const pca = await ask("pca", entries, signal);
    return () => {
      const patterns = shownOf(pca);
      const used = spanThrough(pca.first_time, pca.last_time);
      fill(box, ...cautions(pca, scene.clock.spanText(used)), ...explain(patterns));
      if (patterns.components_.length === 0) return hideDetails();
      drawCorrelations(scene, rows, patterns);
      answered = { pca: patterns, scene };
      scoreUnlessDragging();
    };
  });
  if (box.dataset.state === "ready") scoreUnlessDragging();
}

/** The scores need Plotly, whose redraw would make a drag stutter. */
function scoreUnlessDragging() {
  const isDragging = currentScene().cause === "drag";
  byId("scores").classList.toggle("stale", isDragging);
  if (answered && !isDragging) drawScores(answered.scene, answered.pca);
}

/**
 * Keeps the fewest patterns that explain enough.
 * @param {Pca} pca
 */
function shownOf(pca) {
  let [kept, explained] = [0, 0];
  for (const share of pca.explained_variance_ratio_) {
    if (explained >= ENOUGH || !share) break;
    [kept, explained] = [kept + 1, explained + share];
  }
  const shares = pca.explained_variance_ratio_.slice(0, kept);
  return { ...pca, components_: pca.components_.slice(0, kept), explained_variance_ratio_: shares };
}

/** @param {Pca} pca */
function explain(pca) {
  const shares = pca.explained_variance_ratio_;
  const basis = `${count(pca.n_rows, "row")} of ${count(pca.sensors.length, "sensor")}`;
  if (shares.length === 0) return [element("h3", {}, "Nothing moves in this range"), note(`${basis}.`)];
  if (pca.sensors.length === 1) {
    const [mean, spread] = [pca.mean_[0], pca.scale_[0]];
    const heading = `${pca.sensors[0]} averages ${reading(mean, spread)}, with a spread of ${reading(spread)}`;
    return [element("h3", {}, heading), note(`${basis}. It takes two or more to make a pattern.`)];
  }
  const subject = shares.length === 1 ? "One pattern explains" : `${shares.length} patterns explain`;
  const parts = shares.map((share, at) =>
    element("span", { className: `pattern-${at + 1}`, style: `width: ${100 * share}%` }),
  );
  const sparse = pca.sensors.filter((_, at) => pca.coverage[at] < 0.5);
  return [
    pca.n_rows < FEW_ROWS && note("With so few rows, a pattern may be chance.", "notice caution"),
    sparse.length > 0 && note(`Over half of the values are gaps, and were filled, in ${listed(sparse)}.`, "notice"),
    element("h3", {}, `${subject} ${percent(shares.reduce((a, b) => a + b))} of the movement`),
    element("div", { className: "shares" }, ...parts),
    note(`${basis}. ${boundText(pca)}`, "muted basis"),
    ...shares.map((share, at) => patternCard(at + 1, share, pca.components_[at], pca.sensors)),
  ];
}

/**
 * A share is the squared cosine between the vector of singular values and one axis. An error of e in a vector of
 * length n turns it by at most asin(e / n), and that moves a squared cosine by at most e / n.
 * @param {Pca} pca
 */
function boundText({ error_bound, singular_values_, explained_variance_ratio_ }) {
  if (error_bound === 0) return "The shares are exact.";
  const points = (100 * (error_bound ?? Infinity) * Math.sqrt(explained_variance_ratio_[0])) / singular_values_[0];
  if (!(points < 50)) return "Compression leaves no useful bound on these shares, so take them as a hint.";
  const most = points < 1 ? Math.ceil(10 * points) / 10 : Math.ceil(points);
  return `Compression may have moved each share by up to ${count(most, "percentage point")}.`;
}

/**
 * @param {number} number
 * @param {number} share
 * @param {number[]} weights The largest in size is positive.
 * @param {string[]} sensors
 */
function patternCard(number, share, weights, sensors) {
  const ranked = sensors.map((name, at) => ({ name, weight: weights[at] }));
  ranked.sort((a, b) => Math.abs(b.weight) - Math.abs(a.weight));
  const largest = Math.abs(ranked[0].weight);
  /** @param {number} sign */
  const leading = (sign) => ranked.filter(({ weight }) => sign * weight >= LEADING * largest).map(({ name }) => name);
  const members = ranked.filter(({ weight }) => Math.abs(weight) >= MEMBER * largest).slice(0, MOST_MEMBERS);
  const bars = members.flatMap(({ name, weight }) => {
    const style = `width: ${(50 * Math.abs(weight)) / largest}%`;
    const bar = element("span", { className: weight < 0 ? "against" : "with", style });
    return [sensorButton(name), element("div", { className: "weight" }, bar), element("span", {}, signed(weight, 2))];
  });
  return element(
    "section",
    { className: `pattern pattern-${number}` },
    element("h4", {}, `Pattern ${number}`, element("span", { className: "share" }, percent(share))),
    note(movementText(leading(1), leading(-1)), ""),
    element("div", { className: "weights" }, ...bars),
  );
}

/**
 * @param {string[]} rising
 * @param {string[]} falling
 */
function movementText(rising, falling) {
  if (falling.length === 0) {
    return rising.length === 1
      ? `${listed(rising)} moves mostly on its own.`
      : `${listed(rising)} rise and fall together.`;
  }
  const [rise, fall] = [rising.length === 1 ? "rises" : "rise", falling.length === 1 ? "falls" : "fall"];
  return `${listed(rising, 2)} ${rise} while ${listed(falling, 2)} ${fall}.`;
}
