// What the forms share: submitting, and showing what was refused at the field that it belongs to.

import { Problem } from "./api.js";
import { failure, fill, h, update, whileBusy } from "./dom.js";

/** A control that stands for a field of the API, such as "model.formula". */
export const control = (tag, path, attributes = {}, ...children) =>
  h(tag, { "data-field": path, spellcheck: "false", autocapitalize: "off", ...attributes }, children);

/** `input`, which shows `draft[key]` and writes to it. */
export function bound(input, draft, key) {
  if (Object.hasOwn(draft, key)) input.value = draft[key];
  input.addEventListener("input", () => (draft[key] = input.value));
  return input;
}

/** `faults` holds { field, message }. */
export const refusal = (faults) => new Problem(422, "", faults);

/** The JSON in a control. If there is none, a fault is added to `faults`. */
export function jsonIn(input, advice, faults) {
  try {
    return JSON.parse(input.value);
  } catch {
    faults.push({ field: input.dataset.field, message: `It is not JSON. ${advice}` });
  }
}

/** Puts each message under the control whose field is nearest its own. Gives a line for each. */
function mark(element, faults) {
  const controls = [...element.querySelectorAll("[data-field]")];
  const nearestFirst = [...controls].sort((a, b) => b.dataset.field.length - a.dataset.field.length);
  const other = (field) => !field.startsWith("model") && controls.find((each) => each.dataset.field === "settings");
  const placed = faults.map(({ field, message }) => {
    const own = nearestFirst.find((each) => `${field}.`.startsWith(`${each.dataset.field}.`));
    return own ? [own, message] : [other(field), `${field}: ${message}`];
  });
  for (const at of controls) {
    const messages = placed.filter(([where]) => where === at).map(([, message]) => message);
    const id = `${at.id}-fault`;
    document.getElementById(id)?.remove();
    at.ariaInvalid = messages.length ? "true" : null;
    at.setAttribute("aria-describedby", `${id} ${at.id}-hint`);
    if (!messages.length) continue;
    at.after(h("small.fault", { id }, messages.join("\n")));
    at.closest("details")?.setAttribute("open", "");
  }
  return placed.map(([at, message]) => (at ? `${at.dataset.label ?? at.labels[0].textContent}: ${message}` : message));
}

/** Gives the `element`, and `showFaults`, which replaces the faults that are shown. */
export function form(label, action, ...content) {
  const errors = h("div.slot");
  const button = h("button.primary", {}, label);
  const element = h("form.card.stack", {}, content, errors, h("div", {}, button));

  function showFaults(faults, { listed = true } = {}) {
    const lines = mark(element, faults);
    if (listed) update(errors, lines.length > 0 && failure({ message: lines.join("\n") }));
  }

  function blame(error) {
    if (error.errors?.length) showFaults(error.errors);
    else fill(errors, failure(error));
    const first = element.querySelector("[aria-invalid]");
    first?.focus({ preventScroll: true });
    (first ?? errors).scrollIntoView({ block: "center" });
  }

  element.addEventListener("submit", (event) => {
    event.preventDefault();
    whileBusy(button, () => {
      showFaults([]);
      return action().catch(blame);
    });
  });
  return { element, showFaults };
}
