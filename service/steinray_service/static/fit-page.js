// Fitting a formula to a table. The file is sent as it is, and the service reviews the form as it is filled in.

import { paced, patiently, post } from "./api.js";
import { code, field, fill, h } from "./dom.js";
import { bound, control, jsonIn } from "./form.js";
import { jobForm, settingsDraft } from "./job-form.js";
import { PriorFields } from "./prior-fields.js";
import { draftOf, keep } from "./session.js";
import { base64, draftTable, TABLE, TableField } from "./table-field.js";

const DRAFT = "fit";
const TYPING_MILLISECONDS = 300;
const noiseHint = () => [
  "A sd, as a number, a column, a parameter, or a formula of them and of the prediction F, such as ",
  code("a + b*F"),
  ". Or lognormal(sd), student_t(sd, df), laplace(scale), poisson(), negative_binomial(dispersion), ",
  "or normal(sd, proportional).",
];

/** Fills the form from a job's request. */
export async function draftFit(request) {
  const { formula, prior = {}, noise, decimal, sheet, data, data_base64, file } = request.model;
  draftTable(file ?? undefined, data_base64 ?? (await base64(new Blob([data]))));
  keep(DRAFT, {
    formula,
    priors: Object.entries(prior).map(([name, law]) => [name, String(law)]),
    noise: typeof (noise ?? "") === "string" ? (noise ?? "") : JSON.stringify(noise),
    decimal: decimal ?? "",
    sheet: sheet ?? "",
    settings: settingsDraft(request),
  });
}

/** A job that came over HTTP may have its noise as a list or an object. */
function noiseIn(input) {
  const text = input.value.trim();
  return (/^[[{]/.test(text) && jsonIn(input, "", [])) || text || undefined;
}

export function fitPage(main, signal) {
  const draft = draftOf(DRAFT);
  const input = (tag, key, ...rest) => bound(control(tag, `model.${key}`, ...rest), draft, key);
  const formula = input("input.mono", "formula", { placeholder: "y ~ a * exp(-k * t)" });
  const noise = input("input.mono", "noise", { placeholder: "an unknown sd, sigma" });
  const marks = [new Option("Detect it", ""), new Option("Point: 1.5", "point"), new Option("Comma: 1,5", "comma")];
  const decimal = input("select", "decimal", {}, marks);
  const sheet = input("select", "sheet");
  const sheetField = field("Sheet", sheet);
  const priors = new PriorFields((draft.priors ??= []));
  const table = new TableField(() => {
    draft.sheet = "";
    keep(DRAFT);
    refresh();
  });
  let submitted = false;
  let asked = 0;

  function offerSheets(titles) {
    const offered = [...new Set(["", ...titles, draft.sheet ?? ""])];
    const options = offered.map((title) => new Option(title || "The one with the columns", title));
    if (String(offered) !== String([...sheet.options].map(({ value }) => value))) fill(sheet, options);
    sheet.value = draft.sheet ?? "";
    sheetField.hidden = offered.length === 1;
  }

  /** Shows what the service makes of the form, adds its faults to `faults`, and gives the job's body. */
  async function reviewed(settings, faults) {
    const turn = ++asked;
    const { file, content, fault } = await table.chosen();
    const model = {
      kind: "formula",
      formula: formula.value,
      prior: priors.typed({ all: true }),
      noise: noiseIn(noise),
      decimal: decimal.value || undefined,
      sheet: draft.sheet || undefined,
      file,
      data_base64: content,
    };
    const review = await post("review", { ...settings, model }, { signal });
    if (turn === asked) {
      table.show(review.table);
      offerSheets(review.sheets);
      if (review.parameters) priors.show(review.parameters);
    }
    const names = review.parameters?.map(({ name }) => name) ?? Object.keys(priors.typed({ all: false }));
    const isShown = ({ field }) =>
      !field.startsWith("model.prior.") || names.includes(field.slice("model.prior.".length));
    const reworded = (each) => (fault && each.field === TABLE ? { ...each, message: fault } : each);
    faults.push(...review.errors.filter(isShown).map(reworded));
    const prior = Object.fromEntries(Object.entries(model.prior).filter(([name]) => names.includes(name)));
    return { ...settings, model: { ...model, prior } };
  }

  /** Until Fit is pressed, what is merely unfinished is not called a mistake. */
  async function look() {
    const [faults, turn] = [[], asked + 1];
    await reviewed(form.settings(faults), faults);
    const { content, fault } = await table.chosen();
    if (turn !== asked) return;
    const early = content !== undefined || fault ? [TABLE, "model.sheet"] : [];
    if (formula.value.trim() && document.activeElement !== formula) early.push("model.formula");
    form.showFaults(submitted ? faults : faults.filter(({ field }) => early.includes(field)), { listed: submitted });
  }

  const refresh = paced(
    () => patiently(signal, look),
    (error) => signal.aborted || form.showFaults(error.errors ?? []),
  );
  let timer;

  function request(settings, faults) {
    clearTimeout(timer);
    submitted = true;
    return reviewed(settings, faults);
  }

  const form = jobForm(
    "Fit",
    DRAFT,
    request,
    table.element,
    h("div.fields", {}, sheetField, field("Decimal mark", decimal)),
    field("Formula", formula, [
      "A name is a column or a parameter. Quote a name with spaces: ",
      code("`dose (mg)`"),
      ".",
    ]),
    field("Noise (optional)", noise, noiseHint()),
    priors.element,
  );
  form.element.addEventListener("input", ({ target }) => {
    clearTimeout(timer);
    if (target.type !== "file") timer = setTimeout(refresh, TYPING_MILLISECONDS);
  });
  formula.addEventListener("change", () => submitted || refresh());
  offerSheets([]);
  fill(main, h("div.narrow.stack", {}, h("h1", {}, "Fit a table"), form.element));
  refresh();
}
