// A finished job's table of means and quantiles, and its downloads.

import { download, json } from "./api.js";
import { actionButton, card, empty, fill, h, inlineField, table } from "./dom.js";
import { columnsOf, interval } from "./draws.js";
import { count, located, significant } from "./format.js";
import { Pager } from "./pager.js";

// The summary comes with every draw. Past this many numbers in the ensemble, those may be hundreds of megabytes.
const MOST_UNASKED = 100_000;
const FORMATS = [
  ["Report", "html", "html"],
  ["CSV", "csv", "csv"],
  ["netCDF", "netcdf", "nc"],
  ["JSON", "json", "json"],
];

const place = (name) => (row) => located(row[name], row.sd);
const ess = (name) => (row) => (row[name] === null ? "–" : count(Math.round(row[name])));
const columns = (percent) => [
  ["Parameter", (row) => row.label],
  ["Mean", place("mean"), "number"],
  ["Sd", (row) => significant(row.sd, 3), "number"],
  [`${(100 - percent) / 2}%`, place("low"), "number"],
  ["Median", place("q50"), "number"],
  [`${(100 + percent) / 2}%`, place("high"), "number"],
  ["Error of the mean", (row) => significant(row.mcse_mean, 2), "number"],
  ["Bulk ESS", ess("ess_bulk"), "number"],
  ["Tail ESS", ess("ess_tail"), "number"],
  ["R-hat", (row) => row.r_hat?.toFixed(3) ?? "–", "number"],
];

export class Summary {
  element = h("div.slot");
  #body = h("div.stack.estimates");
  #errors = h("div.slot");
  #edition = 0; // of the result, since a job that goes on gives another
  #id;
  #signal;
  #loaded;

  constructor(id, signal, loaded) {
    [this.#id, this.#signal, this.#loaded] = [id, signal, loaded];
  }

  withdraw() {
    this.#edition++;
    fill(this.element);
    fill(this.#errors);
  }

  /** `size` is the count of numbers in the ensemble. */
  offer(size) {
    if (this.element.hasChildNodes()) return;
    const buttons = FORMATS.map(([label, format, suffix]) => {
      const save = () => download(`jobs/${this.#id}/result?format=${format}`, `${this.#id}.${suffix}`);
      return actionButton(label, this.#errors, save, { "aria-label": `Download ${label}` });
    });
    const downloads = h("div.row", {}, h("span.muted.wide-only", {}, "Download"), buttons);
    fill(this.element, card("Summary", downloads, this.#errors, this.#body));
    const load = actionButton("Load the summary", this.#errors, () => this.#load());
    fill(this.#body, empty(size > MOST_UNASKED && h("p", {}, "This result is large, and may be slow to load."), load));
    if (size <= MOST_UNASKED) load.click();
  }

  async #load() {
    const edition = this.#edition;
    const result = await json(`jobs/${this.#id}/result`, { signal: this.#signal });
    if (edition !== this.#edition) return;
    const [rows, draws] = [h("div"), columnsOf(result.draws)];
    const width = h("select", { change: () => draw() }, new Option("90%", 90), new Option("95%", 95));
    let shown;
    const draw = (labels = shown) => {
      shown = labels;
      const found = labels.map((label) => {
        const [low, high] = interval(draws.get(label)?.() ?? [], +width.value);
        return { ...result.summary[label], label, low, high };
      });
      fill(
        rows,
        found.length ? table("Summary", columns(+width.value), found) : empty("No parameter has such a name."),
      );
    };
    const pager = new Pager("Find in the summary", 25, draw);
    fill(this.#body, rows, h("div.row.apart", {}, inlineField("Interval", width), pager.element));
    pager.offer(Object.keys(result.summary));
    await this.#loaded(result);
  }
}
