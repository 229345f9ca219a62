// A field for the prior of each parameter.

import { field, fill, h } from "./dom.js";
import { control } from "./form.js";

const LAWS =
  "normal(mean, sd), lognormal(mu, sigma), halfnormal(sd), uniform(low, high), loguniform(low, high), " +
  "circular(low, high), exponential(mean), gamma(shape, rate), beta(a, b), halfcauchy(scale), " +
  "student_t(df, mean, scale), truncnormal(mean, sd, low, high), or a number to fix it. " +
  "An argument may name another parameter. End with by COLUMN for a value in each group, as in " +
  "lognormal(mu, omega) by subject.";

export class PriorFields {
  #entries;
  #fields = new Map();
  #names = [];
  #list = h("div.priors.stack", { id: "priors", "data-field": "model.prior", "data-label": "Priors", tabindex: -1 });
  element = h("fieldset.stack", {}, h("legend", {}, "Priors"), this.#list, h("small", { id: "priors-hint" }, LAWS));

  /** `entries` holds [name, law] and is kept up to date. A prior outlasts its name's absence from the formula. */
  constructor(entries) {
    this.#entries = entries;
    this.show(entries.filter(([, law]) => law).map(([name]) => ({ name })));
    if (!this.#names.length)
      fill(this.#list, h("p.muted", {}, "With a table and a formula, each parameter gets a field."));
  }

  /** By name: every prior that has been typed, or only those that have a field now. */
  typed({ all }) {
    return Object.fromEntries(this.#entries.filter(([name, law]) => law.trim() && (all || this.#names.includes(name))));
  }

  show(parameters) {
    const fields = parameters.map(({ name, otherwise }) => {
      const made = this.#field(name);
      made.querySelector("input").placeholder = otherwise ? `optional: ${otherwise}` : "";
      return made;
    });
    this.#names = parameters.map(({ name }) => name);
    if (fields.length === this.#list.children.length && fields.every((each, i) => each === this.#list.children[i]))
      return;
    const focused = document.activeElement;
    fill(this.#list, fields);
    if (this.#list.contains(focused)) focused.focus({ preventScroll: true });
  }

  #field(name) {
    if (this.#fields.has(name)) return this.#fields.get(name);
    let entry = this.#entries.find(([own]) => own === name);
    if (!entry) this.#entries.push((entry = [name, ""]));
    const label = `Prior of ${name}`;
    const attributes = { "aria-label": label, "data-label": label, value: entry[1], maxlength: 200 };
    const input = control("input.mono", `model.prior.${name}`, {
      ...attributes,
      input: () => (entry[1] = input.value),
    });
    return this.#fields.set(name, field(name, input)).get(name);
  }
}
