// Running a job again with changes. A formula or a built-in model goes to its own form, and any other kind is here.

import { json, patiently } from "./api.js";
import { field, fill, h } from "./dom.js";
import { draftFit } from "./fit-page.js";
import { bound, control, jsonIn } from "./form.js";
import { editable } from "./inputs.js";
import { jobForm, settingsDraft } from "./job-form.js";
import { draftOf } from "./session.js";
import { draftBuiltin } from "./start-page.js";

const OWN_FORMS = { formula: [draftFit, "#/fit"], builtin: [draftBuiltin, "#/start"] };

export async function editPage(main, signal, id) {
  const request = await patiently(signal, () => json(`jobs/${id}/request`, { signal }));
  const { model } = request;
  if (model.kind in OWN_FORMS) {
    const [draft, address] = OWN_FORMS[model.kind];
    await draft(request);
    return signal.aborted || location.replace(address);
  }

  const name = `job.${id}`;
  const draft = draftOf(name);
  draft.settings ??= settingsDraft(request);
  const typed = (draft.model ??= {});
  const parts = editable(model).map(([key, value]) => {
    const isText = typeof value === "string";
    const text = isText ? value : JSON.stringify(value);
    const rows = Math.min(text.split("\n").length + 1, 20);
    const tag = isText && key !== "source" ? "input.mono" : "textarea.mono";
    const input = control(tag, `model.${key}`, { rows });
    input.value = text;
    return { key, isText, input: bound(input, typed, key) };
  });

  function edited(settings, faults) {
    const read = ({ isText, input }) =>
      isText ? input.value : jsonIn(input, "Check its brackets and quotes.", faults);
    return { ...settings, model: { ...model, ...Object.fromEntries(parts.map((part) => [part.key, read(part)])) } };
  }

  const about = ["A new job, from ", h("a", { href: `#/jobs/${id}` }, `job ${id}`), ", which stays as it is."];
  const packed = !parts.length && " Its model was sent packed, so only the settings can be changed here.";
  const fields = parts.map(({ key, isText, input }) => field(key, input, !isText && "As JSON."));
  const { element } = jobForm("Start", name, edited, h("p.muted", {}, about, packed), fields);
  fill(main, h("div.narrow.stack", {}, h("h1", {}, "Edit and run again"), element));
}
