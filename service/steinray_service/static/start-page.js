// Starting a built-in model.

import { json, patiently } from "./api.js";
import { field, fill, h } from "./dom.js";
import { control, jobForm, refusal } from "./form.js";

function argumentsOf(inputs) {
  const given = inputs.filter(([, input]) => input.value.trim());
  const read = ([name, input]) => {
    try {
      return [name, JSON.parse(input.value)];
    } catch {
      if (input.tagName === "INPUT") return [name, input.value.trim()];
      throw refusal(input.dataset.field, "It is not JSON. Write an array as [1, 2], and rows as [[1, 2], [3, 4]].");
    }
  };
  return Object.fromEntries(given.map(read));
}

export async function startPage(main, signal) {
  const { models } = await patiently(signal, () => json("models", { signal }));
  const choice = control(
    "select",
    "model.name",
    { change: describe },
    models.map(({ name }) => new Option(name)),
  );
  const about = h("div.stack");
  let inputs;

  function describe() {
    const { description, args, required } = models[choice.selectedIndex];
    const needed = required.map((name) => [name, control("textarea.mono", `model.args.${name}`, { required: true })]);
    const optional = Object.entries(args).map(([name, value]) => [
      name,
      control("input", `model.args.${name}`, { value: value === null ? "" : JSON.stringify(value) }),
    ]);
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

  if (models.some(({ name }) => name === "double_banana")) choice.value = "double_banana";
  describe();
  const model = () => ({ kind: "builtin", name: choice.value, args: argumentsOf(inputs) });
  fill(
    main,
    h("div.narrow.stack", {}, h("h1", {}, "Start a model"), jobForm("Start", model, field("Model", choice), about)),
  );
}
