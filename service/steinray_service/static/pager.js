// Showing a few parameters at a time, out of what may be thousands.

import { h } from "./dom.js";
import { count } from "./format.js";

export class Pager {
  #labels = [];
  #first = 0;
  #size;
  #show;
  #search = h("input", { type: "search", placeholder: "Find a name", input: () => this.#go(0) });
  #place = h("span.muted", { role: "status" });
  #previous = this.#turn("‹", "Previous parameters", -1);
  #next = this.#turn("›", "Next parameters", 1);
  element = h("div.row", { hidden: true }, h("div.inline", {}, this.#search), this.#previous, this.#place, this.#next);

  constructor(label, size, show) {
    [this.#search.ariaLabel, this.#size, this.#show] = [label, size, show];
  }

  offer(labels) {
    this.#labels = labels;
    this.element.hidden = labels.length <= this.#size;
    this.#go(0);
  }

  #turn(sign, label, by) {
    const click = ({ target }) => target.ariaDisabled !== "true" && this.#go(this.#first + by * this.#size);
    return h("button", { "aria-label": label, click }, sign);
  }

  #go(first) {
    const wanted = this.#search.value.trim().toLowerCase();
    const found = this.#labels.filter((label) => label.toLowerCase().includes(wanted));
    const end = Math.min(first + this.#size, found.length);
    this.#first = first;
    this.#previous.ariaDisabled = first === 0;
    this.#next.ariaDisabled = end === found.length;
    this.#place.textContent = found.length ? `${count(first + 1)}–${count(end)} of ${count(found.length)}` : "none";
    this.#show(found.slice(first, end));
  }
}
