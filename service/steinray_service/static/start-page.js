// Starting a built-in model.

import { json, patiently } from "./api.js";
import { field, fill, h } from "./dom.js";
import { bound, control, jsonIn } from "./form.js";
import { jobForm, settingsDraft } from "./job-form.js";
import { draftOf, keep } from "./session.js";

const DRAFT = "start";
const ADVICE = "Write an array as [1, 2], and rows as [[1, 2], [3, 4]].";

const asText = (value) => (value === null ? "" : JSON.stringify(value));

/** Fills the form from a job's request. */
export function draftBuiltin(request) {
  const { name, args = {} } = request.model;
  const texts = Object.fromEntries(Object.entries(args).map(([key, value]) => [key, JSON.stringify(value)]));
  keep(DRAFT, { model: name, args: { [name]: texts }, settings: settingsDraft(request) });
}

function argumentsOf(inputs, faults) {
  const read = ([name, input]) => {
    if (input.tagName === "TEXTAREA") return [name, jsonIn(input, ADVICE, faults)];
    const value = jsonIn(input, ADVICE, []);
    return [name, value === undefined ? input.value.trim() : value];
  };
  return Object.fromEntries(inputs.filter(([, input]) => input.value.trim()).map(read));
}

export async function startPage(main, signal) {
  const { models } = await patiently(signal, () => json("models", { signal }));
  const draft = draftOf(DRAFT);
  const names = models.map(({ name }) => name);
  if (!names.includes(draft.model)) draft.model = names.includes("double_banana") ? "double_banana" : names[0];
  const options = names.map((name) => new Option(name));
  const choice = bound(control("select", "model.name", { change: describe }, options), draft, "model");
  const about = h("div.stack");
  let inputs;

  function describe() {
    const { description, args, required } = models[choice.selectedIndex];
    const typed = ((draft.args ??= {})[choice.value] ??= {});
    const input = (tag, name, attributes) => [name, bound(control(tag, `model.args.${name}`, attributes), typed, name)];
    const needed = required.map((name) => input("textarea.mono", name, { required: true }));
    const optional = Object.entries(args).map(([name, value]) => input("input", name, { value: asText(value) }));
    inputs = [...needed, ...optional];
    fill(
      about,
      description.split("\n\n").map((paragraph) => h("p.muted", {}, paragraph.replaceAll("`", ""))),
      needed.map(([name, input]) => field(name, input, "As JSON, such as [1, 2] or [[1, 2], [3, 4]].")),
      optional.length > 0 &&
        h(
          "div.fields",
          {},
          optional.map(([name, input]) => field(name, input)),
        ),
    );
  }

  describe();
  const request = (settings, faults) => ({
    ...settings,
    model: { kind: "builtin", name: choice.value, args: argumentsOf(inputs, faults) },
  });
  const { element } = jobForm("Start", DRAFT, request, field("Model", choice), about);
  fill(main, h("div.narrow.stack", {}, h("h1", {}, "Start a model"), element));
}
