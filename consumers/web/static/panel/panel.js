// The panel beside the lanes: which rows and sensors are analysed, and a tab for each question.

import { button, byId, choice, element, note, refill } from "../core/dom.js";
import { currentScene } from "../core/scene.js";
import { lengthOf } from "../core/spans.js";
import { update } from "../core/state.js";
import { capital, whole } from "../core/words.js";
import { drawAlarms, drawAlerts } from "./alarms.js";
import { drawBaselines } from "./baselines.js";
import { conditionChips } from "./condition.js";
import { drawPatterns } from "./patterns.js";
import { drawQuestion, QUESTIONS } from "./questions.js";

/** @import {Scene} from "../core/types.js" */

const TABS = ["patterns", ...QUESTIONS.keys(), "normal"];

/** @param {Scene} scene */
export function drawPanel(scene) {
  const tab = TABS.includes(scene.state.tab) ? scene.state.tab : "patterns";
  byId("patterns-tab").hidden = tab !== "patterns";
  byId("question-tab").hidden = !QUESTIONS.has(tab);
  byId("normal-tab").hidden = tab !== "normal";
  byId("answers").ariaLabel = capital(tab);
  drawPatterns(scene, tab === "patterns");
  drawQuestion(scene);
  drawBaselines(scene, tab === "normal");
  drawAlarms(scene);
  drawAlerts(scene);
  drawScope(scene);
  refill(byId("tabs"), tab, () =>
    TABS.map((name) =>
      button(capital(name), () => open(name), {
        role: "tab",
        ariaSelected: String(name === tab),
        tabIndex: name === tab ? 0 : -1,
        title: QUESTIONS.get(name)?.title ?? "",
      }),
    ),
  );
}

/** @param {string} tab */
function open(tab) {
  update({ tab, asked: QUESTIONS.has(tab) ? currentScene().range : null });
}

/** @param {Scene} scene */
function drawScope({ state, stream, clock, range, shown, analysed }) {
  const heading = `${state.selection ? "Selection" : "In view"}: ${clock.lengthText(lengthOf(range))}`;
  const times = capital(clock.spanText(range));
  refill(byId("range"), [heading, times], () => [element("h2", {}, heading), note(times)]);
  refill(byId("scope"), [state.where, shown.length, stream.n_sensors, !analysed], () => {
    const scope = choice([
      ["all", `All ${whole(stream.n_sensors)} sensors`],
      ["shown", `The ${shown.length} shown`],
    ]);
    scope.value = analysed ? "shown" : "all";
    scope.ariaLabel = "Sensors to analyse";
    scope.onchange = () => update({ scope: scope.value });
    return [shown.length < stream.n_sensors && scope, ...conditionChips(state.where)];
  });
}

byId("tabs").addEventListener("keydown", (event) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (!step) return;
  event.preventDefault();
  const at = (TABS.indexOf(currentScene().state.tab) + step + TABS.length) % TABS.length;
  open(TABS[at]);
  byId("tabs").querySelectorAll("button")[at].focus();
});
