// The dialog that downloads the range. A link could not carry the token, so the file is fetched and then saved.

import { disconnected, request } from "../core/api.js";
import { choice, element, field, form, note, openDialog } from "../core/dom.js";
import { currentScene } from "../core/scene.js";
import { count } from "../core/words.js";

export function offerDownload() {
  const { stream, clock, range, state, shown, analysed } = currentScene();
  const what = choice([
    ["rows", "The rows"],
    ["factors", "The patterns (factors)"],
    ["scores", "Each pattern over time (scores)"],
  ]);
  const scope = choice([
    ["all", `All: ${count(stream.n_sensors, "sensor")}`],
    ["shown", `Those shown: ${count(shown.length, "sensor")}`],
  ]);
  scope.value = analysed ? "shown" : "all";
  const format = choice([
    ["csv", "CSV, for a spreadsheet"],
    ["parquet", "Parquet"],
    ["npz", "NumPy (.npz)"],
  ]);
  const closing = new AbortController();

  async function download() {
    const { start, end } = clock.bounds(range);
    const query = new URLSearchParams({ stream: stream.name, start: `${start}`, end: `${end}` });
    query.set("what", what.value);
    query.set("format", format.value);
    if (scope.value === "shown") for (const name of shown) query.append("sensor", name);
    if (what.value !== "rows") for (const name of ["center", "scale"]) query.set(name, "true"); // as in the panel
    if (format.value === "csv" && !clock.utc && !clock.countsRows) {
      query.set("timezone", Intl.DateTimeFormat().resolvedOptions().timeZone);
    }
    await save(await request(`export?${query}`, { signal: closing.signal }));
    dialog.close();
  }

  const dialog = openDialog(
    "Download",
    note(`${state.selection ? "The selection" : "The view"}, ${clock.spanText(range)}.`),
    state.where && note("A download has all rows of the range, whatever the condition.", "notice"),
    form(download, "Download", field("What", what), field("Sensors", scope), field("Format", format)),
  );
  dialog.addEventListener("close", () => closing.abort());
}

/** @param {Response} response The server has made its file name safe. */
async function save(response) {
  const [, name = "zoomsvd"] = /filename\*=UTF-8''(\S+)/.exec(response.headers.get("content-disposition") ?? "") ?? [];
  const href = URL.createObjectURL(await response.blob().catch(disconnected));
  element("a", { href, download: decodeURIComponent(name) }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
