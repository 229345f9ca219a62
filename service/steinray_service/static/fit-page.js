// Fitting a formula to a table. The file is sent as it is, and the service reads it.

import { field, fill, h } from "./dom.js";
import { control, jobForm, refusal } from "./form.js";

const MOST_MIB = 16;
const code = (text) => h("code", {}, text);

function base64(file) {
  if (file.size > MOST_MIB * 2 ** 20) throw refusal("model.data_base64", `It is larger than ${MOST_MIB} MiB.`);
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(file.size ? reader.result.slice(reader.result.lastIndexOf(",") + 1) : "");
    reader.onerror = () => reject(refusal("model.data_base64", "It has changed or moved. Choose the file again."));
    reader.readAsDataURL(file);
  });
}

function priorsOf(text) {
  const priors = new Map();
  for (const [i, line] of text.split("\n").entries()) {
    if (!line.trim()) continue;
    const [, quoted, bare, law] = line.trim().match(/^(?:`([^`]+)`|(.+?))\s*[=~]\s*(.+)$/) ?? [];
    const name = quoted ?? bare;
    if (!name) throw refusal("model.prior", `Line ${i + 1} should be like a = normal(0, 10).`);
    if (priors.has(name)) throw refusal("model.prior", `Line ${i + 1} gives ${name} a second prior.`);
    priors.set(name, law);
  }
  return Object.fromEntries(priors);
}

// Kept while the tab is open, so that one can come back from a fit and change a prior.
let page;

function build() {
  const file = control("input", "model.data_base64", { type: "file", required: true });
  const formula = control("input.mono", "model.formula", { required: true, placeholder: "y ~ a * exp(-k * t)" });
  const example = "a = normal(0, 10)\nk = lognormal(0, 1)";
  const prior = control("textarea.mono", "model.prior", { rows: 4, placeholder: example });
  const noise = control("input.mono", "model.noise", { placeholder: "an unknown sd, sigma" });
  const marks = [new Option("Detect it", ""), new Option("Point: 1.5", "point"), new Option("Comma: 1,5", "comma")];
  const decimal = control("select", "model.decimal", {}, marks);
  const sheet = control("input", "model.sheet", { placeholder: "the one with these columns" });
  const reading = h("div.fields", {}, field("Decimal mark", decimal), field("Sheet", sheet));

  const model = async () => ({
    kind: "formula",
    formula: formula.value,
    prior: priorsOf(prior.value),
    noise: noise.value.trim() || undefined,
    decimal: decimal.value || undefined,
    sheet: sheet.value || undefined,
    data_base64: await base64(file.files[0]),
  });

  const form = jobForm(
    "Fit",
    model,
    field("Table", file, [
      "CSV, tab-separated text or .xlsx, with a row of column names. A measurement such as ",
      code("<0.15"),
      " is censored.",
    ]),
    field("Formula", formula, [
      "A name is a column or a parameter. Quote a name with spaces: ",
      code("`dose (mg)`"),
      ".",
    ]),
    field("Priors", prior, [
      "One line for each parameter: normal(mean, sd), lognormal(mu, sigma), halfnormal(sd), uniform(low, high), ",
      "loguniform(low, high), exponential(mean), gamma(shape, rate), beta(a, b), halfcauchy(scale), ",
      "student_t(df, mean, scale), truncnormal(mean, sd, low, high), or a number to fix it.",
    ]),
    field("Noise (optional)", noise, [
      "A sd, as a number, a column, a parameter, or a formula of them and of the prediction F, such as ",
      code("a + b*F"),
      ". Or lognormal(sd), student_t(sd, df), laplace(scale), poisson(), negative_binomial(dispersion), ",
      "or normal(sd, proportional).",
    ]),
    h("details", {}, h("summary", {}, "Reading the table"), reading),
  );
  return h("div.narrow.stack", {}, h("h1", {}, "Fit a table"), form);
}

export function fitPage(main) {
  fill(main, (page ??= build()));
}
