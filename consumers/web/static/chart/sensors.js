// The dialog that chooses the sensors with a lane.

import { button, element, fill, note, openDialog } from "../core/dom.js";
import { currentScene, MOST_LANES } from "../core/scene.js";
import { update } from "../core/state.js";
import { matcher, whole } from "../core/words.js";

const MOST_LISTED = 200;

export function pickSensors() {
  const { stream, shown: first } = currentScene();
  const ordered = [...new Set([...first, ...stream.sensors])];
  const search = element("input", { type: "search", placeholder: "Find a sensor", ariaLabel: "Find a sensor" });
  const [list, footer] = [element("div", { className: "checklist" }), element("div", { className: "row" })];
  const matches = () => ordered.filter(matcher(search.value));

  /** @param {string[]} sensors */
  function show(sensors) {
    update({ sensors });
    draw();
  }

  /** @param {string} name */
  function option(name) {
    const { shown } = currentScene();
    const checked = shown.includes(name);
    const disabled = shown.length === (checked ? 1 : MOST_LANES);
    const onchange = () => show(checked ? shown.filter((each) => each !== name) : [...shown, name]);
    return element("label", {}, element("input", { type: "checkbox", checked, disabled, onchange }), name);
  }

  function draw() {
    const found = matches();
    const more = found.length > MOST_LISTED && note(`${whole(found.length - MOST_LISTED)} more. Type to narrow them.`);
    fill(list, ...found.slice(0, MOST_LISTED).map(option), more, found.length === 0 && note("No sensor matches."));
    fill(
      footer,
      note(`${currentScene().shown.length} shown, of at most ${MOST_LANES}`),
      button("Show only these", () => show(found), { disabled: found.length === 0 || found.length > MOST_LANES }),
      button("Done", () => dialog.close(), { className: "primary" }),
    );
  }

  search.oninput = draw;
  search.addEventListener("keydown", (event) => event.key === "Enter" && list.querySelector("input")?.click());
  const dialog = openDialog("Sensors", search, list, footer);
  draw();
}
