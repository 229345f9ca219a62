// A finished job's data in the posterior's bands, and how a job's emulator gains on its limit.

import { card, fill, h, inlineField } from "./dom.js";
import { bounds, discard, fitted, loadPlotly } from "./plots.js";

const KEY =
  "The dark band holds 90% of the model’s predictions, and the light one 90% of new data. " +
  "If the model fits, the residuals show no pattern, and about 95% of them lie in the grey strip.";
const EMULATOR_KEY =
  "The error that the emulator expected of itself as it gained calls, and the bound that fresh calls then gave. " +
  "That must lie under the dashed limit.";

export class Fit {
  element = h("div.slot");
  emulator = h("div.slot");
  #plots = []; // each is [its element, a function that draws it]
  #bounds = h("div.bounds", { role: "img", "aria-label": "The emulator’s bound against its calls" });
  #learnt = null; // what that shows
  #edition = 0; // of the result, since a job that goes on gives another
  #scale = h("select", { change: () => this.#draw() }, new Option("Linear", "linear"), new Option("Log", "log"));
  #unseen = h("small.slot");

  constructor(signal) {
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.#draw(), { signal });
    signal.addEventListener("abort", () => {
      this.withdraw();
      this.showEmulator(null);
    });
  }

  withdraw() {
    this.#edition++;
    discard(...this.#plots.splice(0).map(([plot]) => plot));
    fill(this.element);
  }

  /** From a job's progress, or from its result. A job that has given its emulator up has none. */
  async showEmulator(given) {
    const learnt = given?.expected.length ? given : null;
    if (JSON.stringify(learnt) === JSON.stringify(this.#learnt)) return;
    this.#learnt = learnt;
    await loadPlotly();
    if (!this.#learnt) {
      discard(this.#bounds);
      return fill(this.emulator);
    }
    if (!this.emulator.hasChildNodes())
      fill(this.emulator, card("Emulator", null, this.#bounds, h("small", {}, EMULATOR_KEY)));
    bounds(this.#bounds, this.#learnt);
  }

  /** `answer` is a promise of what the route /fit gives. */
  async show(answer) {
    this.withdraw();
    const edition = this.#edition;
    const [{ panels, notes, emulator }] = await Promise.all([answer, loadPlotly()]);
    if (edition !== this.#edition) return;
    if (panels.length) this.#showPanels(panels, notes);
    await this.showEmulator(emulator);
    this.#draw();
  }

  #showPanels(panels, notes) {
    const figures = panels.map((panel) => {
      const draw = (plot) => fitted(plot, panel, this.#scale.value);
      const plot = this.#plot("div.panel", `The fit of ${panel.title || panel.y_name || "the data"}`, draw);
      return h("div", {}, panel.title && h("h3", {}, panel.title), plot);
    });
    const hasNonPositive = panels.some(({ data }) => data.some((value) => value <= 0));
    fill(this.#unseen, hasNonPositive && "Data at or below zero have no place on a log axis.");
    const key = [panels[0].band && KEY, ...notes].filter(Boolean).map((text) => h("small", {}, text));
    const content = [h("div.panels", {}, figures), this.#unseen, key];
    fill(this.element, card("Fit", inlineField("Axis", this.#scale), content));
  }

  #plot(tag, label, draw) {
    const plot = h(tag, { role: "img", "aria-label": label });
    this.#plots.push([plot, draw]);
    return plot;
  }

  #draw() {
    this.#unseen.hidden = this.#scale.value !== "log";
    for (const [plot, draw] of this.#plots) draw(plot);
    if (this.#bounds.isConnected && this.#learnt) bounds(this.#bounds, this.#learnt);
  }
}
