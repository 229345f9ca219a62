// What became of a job, in words: its verdict, its error, or what it waits for.

import { h, notice } from "./dom.js";

const VERDICTS = {
  verified: ["Verified", "The checks passed. They cannot see a mode that no start found."],
  unverified: ["Unverified", "Do not rely on these draws."],
  unchecked: ["Unchecked", "These are the transported particles, and nothing has checked them."],
};
// Each is [its name in a job's findings, its tone, its badge, its heading].
const DOUBTS = [
  ["misfit", "misfit", "poor fit", "Poor fit"],
  ["prior_conflict", "conflict", "prior conflict", "The priors and the data disagree"],
];
const ONLY_SAMPLED =
  "The sampler’s checks passed. They say that the draws follow the model, not that the model is right.";

const doubtsOf = ({ findings }) => DOUBTS.filter(([name]) => findings?.[name].length);
const lines = (text) => h("p.lines", {}, text);
const bullets = (sentences) => h("ul", {}, ...sentences.map((sentence) => h("li", {}, sentence)));
const listing = (title, text) => text && [h("h3", {}, title), h("pre", { tabindex: 0 }, text)];

/** Green is kept for a job with nothing against it. */
const toneOf = (job, word) => (word === "verified" && doubtsOf(job).length ? "plain" : word);

/** A job's verdict once it has one: "succeeded" would flatter an unverified job. */
export function badges(job) {
  const word = job.verdict?.status ?? job.state;
  const doubts = doubtsOf(job).map(([, tone, text]) => h(`span.badge.${tone}`, {}, text));
  return h("span.badges", {}, h(`span.badge.${toneOf(job, word)}`, {}, word), doubts);
}

function judgement(job, action) {
  const { status, reasons, basis } = job.verdict;
  const [title, meaning] = VERDICTS[status];
  const tone = toneOf(job, status);
  return [
    doubtsOf(job).map(([name, tone, , heading]) => notice(tone, heading, bullets(job.findings[name]))),
    notice(
      tone,
      title,
      lines(tone === status ? meaning : ONLY_SAMPLED),
      basis && h("p", {}, `Draws: ${basis}`),
      reasons.length > 0 && [h("h3", {}, "Reasons"), bullets(reasons)],
      action,
    ),
  ];
}

/** `action` is the way to go on, if there is one. */
export function outcome(job, action) {
  const { state, error, waiting } = job;
  if (state === "succeeded") return judgement(job, action);
  if (state === "failed") {
    const point = error.parameters && JSON.stringify(error.parameters);
    const details = [listing("Parameters", point), listing("Traceback", error.traceback)];
    return notice(state, "Failed", lines(error.detail), details, action);
  }
  if (state === "cancelled")
    return notice(state, "Cancelled", lines("Resume carries on from the last checkpoint."), action);
  return waiting && notice("queued", "Waiting", lines(waiting));
}

/** The warnings that `outcome` does not show. */
export function otherWarnings(job) {
  const shown = doubtsOf(job).flatMap(([name]) => job.findings[name]);
  const others = job.verdict?.warnings.filter((warning) => !shown.includes(warning)) ?? [];
  return others.length > 0 && notice("plain", "Warnings", bullets(others));
}
