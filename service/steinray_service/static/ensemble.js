// The particles for a pair of parameters, and the marginals. Once a job has succeeded, its draws too.

import { card, empty, fill, h, inlineField } from "./dom.js";
import { columnsOf } from "./draws.js";
import { counted } from "./format.js";
import { Pager } from "./pager.js";
import { discard, histogram, loadPlotly, scatter } from "./plots.js";

const MARGINALS = 4;

const lengthOf = (named) => Object.values(named)[0].length;

export class Ensemble {
  size = 0; // particles × parameters
  #particles = null;
  #draws = null;
  #shown = [];
  #signal;
  #x = h("select", { change: () => this.#drawPair() });
  #y = h("select", { change: () => this.#drawPair() });
  #axes = h("div.row", { hidden: true }, inlineField("x", this.#x), inlineField("y", this.#y));
  #pair = h("div.scatter", { role: "img" });
  #marginals = h("div.marginals");
  #pairCaption = h("small");
  #marginalCaption = h("small");
  #pager = new Pager("Find a marginal", MARGINALS, (labels) => this.#choose(labels));
  #plots = h(
    "div.plots",
    { hidden: true },
    card("Particles", this.#axes, this.#pair, this.#pairCaption),
    card("Marginals", this.#pager.element, this.#marginals, this.#marginalCaption),
  );
  #none = h("div.card", {}, empty("Loading…"));
  element = h("div", {}, this.#none, this.#plots);

  constructor(signal) {
    this.#signal = signal;
    const scheme = matchMedia("(prefers-color-scheme: dark)");
    scheme.addEventListener("change", () => this.#particles && this.#draw(), { signal });
    signal.addEventListener("abort", () => discard(this.#pair, ...this.#marginals.children));
    loadPlotly().catch(() => {}); // begun early. A failure is reported when there is something to draw
  }

  showNone(expected) {
    fill(this.#none, empty(expected ? "The particles appear when the start stage ends." : "The job has no particles."));
  }

  async showParticles({ particles, stage, iteration, rounds }) {
    await loadPlotly();
    this.#signal.throwIfAborted();
    const isFirst = !this.#particles;
    this.#particles = columnsOf(particles);
    this.size = lengthOf(particles) * this.#particles.size;
    const when = stage === "verify" ? `as chains, at round ${rounds}` : `after ${counted(iteration, "iteration")}`;
    this.#pairCaption.textContent = `${counted(lengthOf(particles), "particle")}, ${when}.`;
    if (!this.#draws) this.#marginalCaption.textContent = "Of the particles.";
    if (isFirst) this.#begin([...this.#particles.keys()]);
    else this.#draw();
  }

  /** Null takes them away, as when a finished job goes on. */
  showDraws(draws) {
    if (!this.#particles) return;
    this.#draws = draws && columnsOf(draws);
    this.#marginalCaption.textContent = `Of the ${draws ? counted(lengthOf(draws), "draw") : "particles"}.`;
    this.#draw();
  }

  #begin(labels) {
    for (const select of [this.#x, this.#y]) for (const label of labels) select.add(new Option(label, label));
    this.#y.selectedIndex = Math.min(1, labels.length - 1);
    this.#axes.hidden = labels.length === 1;
    this.#none.hidden = true;
    this.#plots.hidden = false;
    this.#drawPair();
    this.#pager.offer(labels);
  }

  #choose(labels) {
    discard(...this.#marginals.children);
    this.#shown = labels.map((label) => [label, h("div", { role: "img", "aria-label": `Histogram of ${label}` })]);
    fill(this.#marginals, labels.length ? this.#shown.map(([, plot]) => plot) : empty("No parameter has such a name."));
    this.#drawMarginals();
  }

  #draw() {
    this.#drawPair();
    this.#drawMarginals();
  }

  #drawPair() {
    const [x, y] = [this.#x.value, this.#y.value];
    const alone = this.#particles.size === 1; // then the particles are spread out by their number
    const points = (columns) => {
      const across = columns.get(x)();
      return { x: across, y: alone ? across.map((_, i) => i + 1) : columns.get(y)() };
    };
    this.#pair.ariaLabel = alone ? `The particles of ${x}` : `The particles, ${y} against ${x}`;
    scatter(
      this.#pair,
      x,
      alone ? "particle" : y,
      points(this.#particles),
      this.#draws && !alone && points(this.#draws),
    );
  }

  #drawMarginals() {
    for (const [label, plot] of this.#shown) histogram(plot, label, (this.#draws ?? this.#particles).get(label)());
  }
}
