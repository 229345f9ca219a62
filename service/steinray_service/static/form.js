// What the forms share: submitting, showing what was refused, and the sampler's settings.

import { Problem, submit } from "./api.js";
import { failure, field, fill, h, whileBusy } from "./dom.js";

/** A control that stands for a field of the API, such as "model.formula". */
export const control = (tag, path, attributes = {}, ...children) =>
  h(tag, { "data-field": path, spellcheck: "false", autocapitalize: "off", ...attributes }, children);

export const refusal = (path, message) => new Problem(422, message, [{ field: path, message }]);

export function form(label, action, ...content) {
  const errors = h("div.slot");
  const button = h("button.primary", {}, label);
  const element = h("form.card.stack", {}, content, errors, h("div", {}, button));

  function blame(error) {
    const faults = (error.errors ?? []).map(({ field, message }) => {
      const at = [...element.querySelectorAll("[data-field]")].find((c) =>
        `${field}.`.startsWith(`${c.dataset.field}.`),
      );
      if (!at) return `${field}: ${message}`;
      at.ariaInvalid = "true";
      at.closest("details")?.setAttribute("open", "");
      return `${at.labels[0].textContent}: ${message}`;
    });
    fill(errors, failure({ message: faults.join("\n") || error.message }));
    element.querySelector("[aria-invalid]")?.focus();
    errors.scrollIntoView({ block: "nearest" });
  }

  element.addEventListener("submit", (event) => {
    event.preventDefault();
    for (const marked of element.querySelectorAll("[aria-invalid]")) marked.ariaInvalid = null;
    fill(errors);
    whileBusy(button, () => action().catch(blame));
  });
  return element;
}

const SETTINGS = [
  ["particles", "Particles", "automatic"],
  ["seed", "Seed", "random"],
  ["max_seconds", "Time limit, in seconds", "none"],
];

/** A form that starts a job of `await model()`, and goes to its page. */
export function jobForm(label, model, ...content) {
  const inputs = SETTINGS.map(([name, , placeholder]) => control("input", name, { placeholder, inputmode: "numeric" }));
  const fields = h(
    "div.fields",
    {},
    SETTINGS.map(([, text], i) => field(text, inputs[i])),
  );

  async function start() {
    // Sent as typed: the service reads the numbers, and says what is wrong with them.
    const given = inputs.map((input) => [input.dataset.field, input.value.trim()]).filter(([, text]) => text);
    const job = await submit({ model: await model(), ...Object.fromEntries(given) });
    location.hash = `#/jobs/${job.id}`;
  }

  return form(label, start, content, h("details", {}, h("summary", {}, "Sampler settings"), fields));
}
