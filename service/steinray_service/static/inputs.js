// What a job was given, from its request.

import { h } from "./dom.js";

const UNREADABLE = { pickle: ["data", "python", "steinray"], formula: ["data"] };
const MOST_CHARACTERS = 20_000;

/** The entries of a model that a person can read. */
export function editable(model) {
  const hidden = ["kind", "data_base64", ...(UNREADABLE[model.kind] ?? [])];
  return Object.entries(model).filter(([key, value]) => !hidden.includes(key) && value !== null);
}

function written(value) {
  if (typeof value === "string") return value;
  if (value?.constructor !== Object) return JSON.stringify(value);
  return Object.entries(value)
    .map(([name, inner]) => `${name} = ${typeof inner === "string" ? inner : JSON.stringify(inner)}`)
    .join("\n");
}

/** [name, text] for each part of the model. */
export function inputsOf({ model }) {
  const cut = (text) => (text.length > MOST_CHARACTERS ? `${text.slice(0, MOST_CHARACTERS)}…` : text);
  const parts = editable(model).map(([key, value]) => [key, cut(written(value))]);
  return [["kind", model.kind], ...parts.filter(([, text]) => text)];
}

export const definitions = (entries) =>
  entries.map(([name, text]) => h("div", {}, h("dt", {}, name), h("dd", {}, text)));
