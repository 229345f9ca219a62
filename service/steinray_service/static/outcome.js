// What became of a job, in words: its verdict, its error, or what it waits for.

import { h } from "./dom.js";

const VERDICTS = {
  verified: ["Verified", "The checks passed. They cannot see a mode that no start found."],
  unverified: ["Unverified", "Do not rely on these draws."],
  unchecked: ["Unchecked", "These are the transported particles, and nothing has checked them."],
};

const notice = (tone, title, text, ...more) =>
  h(`div.notice.stack.${tone}`, {}, h("h2", {}, title), h("p.lines", {}, text), more);

const list = (title, sentences) =>
  sentences.length > 0 && [
    h("h3", {}, title),
    h(
      "ul",
      {},
      sentences.map((sentence) => h("li", {}, sentence)),
    ),
  ];

const listing = (title, text) => text && [h("h3", {}, title), h("pre", { tabindex: 0 }, text)];

export function outcome({ state, verdict, error, waiting }) {
  if (state === "succeeded") {
    const { status, reasons, warnings, basis } = verdict;
    const draws = basis && h("p", {}, `Draws: ${basis}`);
    return notice(status, ...VERDICTS[status], draws, list("Reasons", reasons), list("Warnings", warnings));
  }
  if (state === "failed") {
    const point = error.parameters && JSON.stringify(error.parameters);
    return notice(state, "Failed", error.detail, listing("Parameters", point), listing("Traceback", error.traceback));
  }
  if (state === "cancelled") return notice(state, "Cancelled", "Resume carries on from the last checkpoint.");
  return waiting && notice("queued", "Waiting", waiting);
}
