// The list of jobs. Its search, its filter and its page are in the address.

import { json, paced, patiently } from "./api.js";
import { clusterCard } from "./cluster-card.js";
import { pause } from "./connection.js";
import { code, empty, failure, fill, h, table, update } from "./dom.js";
import { count, duration, moment } from "./format.js";
import { badges } from "./outcome.js";
import { draftOf, keep } from "./session.js";

const PAGE = 25;
const REFRESH_MILLISECONDS = 2000;
const STATES = ["queued", "running", "succeeded", "failed", "cancelled"];
const VERDICTS = ["verified", "unverified", "unchecked"];

/** Where the list was last seen. */
export const listAddress = () => draftOf("list").address ?? "#/";

function identity(job, tick) {
  const about = [job.model !== job.name && job.model, job.inputs].filter(Boolean).join(" · ");
  const link = h("a", { id: `job-${job.id}`, href: `#/jobs/${job.id}` }, job.name);
  const when = h("small.narrow-only", {}, `${moment(job.created_at)} · `, code(job.id.slice(0, 6)));
  return h("div", {}, tick(job), h("div", {}, link, about && h("small", {}, about), when));
}

const columns = (tick) => [
  ["Job", (job) => identity(job, tick)],
  ["State", (job) => [badges(job), job.state === "running" && h("span.wide-only", {}, ` ${job.progress.stage ?? ""}`)]],
  ["Rounds", (job) => count(job.progress.rounds), "number wide-only"],
  ["Model calls", (job) => count(job.progress.model_calls), "number wide-only"],
  ["Time", (job) => duration(job.progress.seconds), "number wide-only"],
  ["Submitted", (job) => moment(job.created_at), "wide-only"],
  ["Id", (job) => code(job.id), "wide-only muted"],
];

const queryOf = (entries) => String(new URLSearchParams(Object.entries(entries).filter(([, value]) => value)));

/** Ticking two jobs, which may be on different pages, in order to compare them. */
function comparing() {
  const chosen = new Set();
  const element = h("div.row.slot");
  function toggle(id, on) {
    if (on) chosen.add(id);
    else chosen.delete(id);
    const [a, b] = chosen;
    const link = chosen.size === 2 && h("a.button.primary", { href: `#/compare?${queryOf({ a, b })}` }, "Compare");
    fill(element, link || (chosen.size > 0 && h("span.muted", {}, "Tick exactly two jobs to compare them.")));
  }
  const tick = ({ id, name }) =>
    h("input", {
      type: "checkbox",
      id: `tick-${id}`,
      "aria-label": `Compare ${name}`,
      checked: chosen.has(id),
      change: ({ target }) => toggle(id, target.checked),
    });
  return { element, tick };
}

export async function jobsPage(main, signal, place) {
  const jobs = h("div.jobs.stack", {}, empty("Loading…"));
  const [cluster, comparison] = [clusterCard(signal), comparing()];
  let cursors = place.get("after")?.match(/\d{1,18}/g) ?? []; // of the pages before this one
  let next;

  function moved(how) {
    const query = queryOf({ q: search.value, state: state.value, after: cursors.join("-") });
    const address = query ? `#/?${query}` : "#/";
    history[how](null, "", address);
    keep("list", { address });
    next = null;
    for (const stale of jobs.querySelectorAll("button")) stale.ariaDisabled = "true";
    refresh();
  }

  function narrow() {
    cursors = [];
    moved("replaceState");
  }

  const finding = { "aria-label": "Search the jobs", placeholder: "Search by name, model, file or id", maxlength: 200 };
  const search = h("input", { type: "search", value: place.get("q") ?? "", input: narrow, ...finding });
  const options = [...STATES, ...VERDICTS].map((word) => new Option(word, word, false, word === place.get("state")));
  const state = h("select", { "aria-label": "State", change: narrow }, new Option("Any state", ""), options);

  function turn(label, move) {
    const click = () => move() && moved("pushState");
    return h("button", { id: `turn-${label}`, click }, label);
  }

  function wanted() {
    const filter = VERDICTS.includes(state.value) ? "verdict" : "state";
    return queryOf({ limit: PAGE, cursor: cursors.at(-1), q: search.value.trim(), [filter]: state.value });
  }

  async function showJobs() {
    const query = wanted();
    const page = await patiently(signal, () => json(`jobs?${query}`, { signal }));
    if (query !== wanted()) return;
    next = page.next;
    const turns = [
      cursors.length > 0 && turn("Newer", () => cursors.pop()),
      next && turn("Older", () => next && cursors.push(next)),
    ];
    const none =
      search.value.trim() || state.value || cursors.length
        ? empty(h("h2", {}, "No job matches"))
        : empty(h("h2", {}, "No jobs yet"), h("p", {}, "Start a built-in model, or fit a table of your own."));
    update(
      jobs,
      page.jobs.length ? table("Jobs", columns(comparison.tick), page.jobs) : none,
      turns.some(Boolean) && h("div.row", {}, turns),
    );
  }

  const refresh = paced(showJobs, (error) => signal.aborted || update(jobs, failure(error)));
  const start = h("a.button.primary", { href: "#/start" }, "Start a model");
  const actions = h("div.row", {}, h("a.button", { href: "#/fit" }, "Fit a table"), start);
  const filters = h("div.row.filters", {}, search, state, comparison.element);
  fill(
    main,
    h("div.row.apart", {}, h("h1", {}, "Jobs"), actions),
    h("div.card.stack", {}, filters, jobs),
    cluster.element,
  );
  keep("list", { address: location.hash || "#/" });

  while (!signal.aborted) {
    refresh();
    await cluster.refresh();
    do await pause(REFRESH_MILLISECONDS);
    while (document.hidden && !signal.aborted);
  }
}
