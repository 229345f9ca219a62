// Two jobs side by side: what each was given, what it found, and what it cost.

import { json, patiently } from "./api.js";
import { card, empty, fill, h, table } from "./dom.js";
import { count, duration, located, significant } from "./format.js";
import { inputsOf } from "./inputs.js";
import { badges } from "./outcome.js";
import { Pager } from "./pager.js";

const union = (lists) => [...new Set(lists.flat())];

async function side(signal, id) {
  const get = (path = "") => patiently(signal, () => json(`jobs/${encodeURIComponent(id)}${path}`, { signal }));
  const job = await get();
  const [request, result] = await Promise.all([get("/request"), job.state === "succeeded" ? get("/result") : {}]);
  return { job, inputs: new Map(inputsOf(request)), summary: result.summary ?? {}, evidence: result.log_evidence };
}

function estimate(row) {
  if (!row) return "–";
  const [mean, low, high] = [row.mean, row.q5, row.q95].map((value) => located(value, row.sd));
  return [`${mean} ± ${significant(row.sd, 3)}\n`, h("small", {}, `${low} to ${high}`)];
}

const OUTCOME = [
  ["State", ({ job }) => badges(job)],
  ["Log evidence", ({ evidence }) => (evidence ? `${evidence.value.toFixed(2)} ± ${evidence.error.toFixed(2)}` : "–")],
  ["Model calls", ({ job }) => count(job.progress.model_calls)],
  ["Time", ({ job }) => duration(job.progress.seconds)],
];

export async function comparePage(main, signal, query) {
  const ids = [query.get("a"), query.get("b")];
  if (!ids.every(Boolean)) return fill(main, empty("Tick two jobs in the list, and then press Compare."));
  const sides = await Promise.all(ids.map((id) => side(signal, id)));
  /** `rows` holds [heading, the cell for a side]. */
  const both = (label, rows) => {
    const columns = sides.map((each) => [each.job.name, ([, cell]) => cell(each)]);
    return h("div.sides", {}, table(label, [["", ([heading]) => heading], ...columns], rows));
  };

  const estimates = h("div");
  const pager = new Pager("Find a parameter", 25, (labels) => {
    const rows = labels.map((label) => [
      label,
      ({ summary }) => estimate(Object.hasOwn(summary, label) && summary[label]),
    ]);
    fill(estimates, rows.length ? both("Estimates", rows) : empty("There are no estimates to show."));
  });
  pager.offer(union(sides.map(({ summary }) => Object.keys(summary))));
  const given = union(sides.map(({ inputs }) => [...inputs.keys()])).map((key) => [
    key,
    ({ inputs }) => inputs.get(key) ?? "–",
  ]);
  const setting = (key) => (each) => JSON.stringify(each.job.settings[key] ?? null);
  const differing = union(sides.map(({ job }) => Object.keys(job.settings)))
    .filter((key) => key !== "name" && new Set(sides.map(setting(key))).size > 1)
    .map((key) => [key, setting(key)]);
  const link = ["Job", ({ job }) => h("a", { href: `#/jobs/${job.id}` }, job.id)];
  fill(
    main,
    h("h1", {}, "Compare"),
    card(
      "Outcome",
      null,
      both("Outcome", [link, ...OUTCOME]),
      h("small", {}, "Evidence compares only fits to the same data."),
    ),
    card("Estimates", pager.element, estimates, h("small", {}, "The mean ± the sd, and the 90% interval.")),
    card("Inputs", null, both("Inputs", [...given, ...differing]), h("small", {}, "With the settings that differ.")),
  );
}
