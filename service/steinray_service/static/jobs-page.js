// The jobs and the cluster's nodes.

import { json, patiently, pause } from "./api.js";
import { badge, card, empty, failure, fill, h, table, update } from "./dom.js";
import { count, counted, duration, moment } from "./format.js";

const PAGE = 25;
const REFRESH_MILLISECONDS = 2000;

const JOB_COLUMNS = [
  ["Model", (job) => h("a", { id: `job-${job.id}`, href: `#/jobs/${job.id}`, title: job.model }, job.model)],
  ["State", (job) => [badge(job), job.state === "running" && ` ${job.progress.stage ?? ""}`]],
  ["Rounds", (job) => count(job.progress.rounds), "number wide-only"],
  ["Model calls", (job) => count(job.progress.model_calls), "number wide-only"],
  ["Time", (job) => duration(job.progress.seconds), "number wide-only"],
  ["Submitted", (job) => moment(job.created_at), "wide-only"],
  ["Id", (job) => h("code", {}, job.id), "wide-only muted"],
];

const free = (left, all) => (all ? `${+left.toFixed(2)} of ${all}` : "–");
const NODE_COLUMNS = [
  ["Node", (node) => node.address],
  ["Free CPUs", (node) => free(node.free_cpus, node.cpus), "number"],
  ["Free GPUs", (node) => free(node.free_gpus, node.gpus), "number wide-only"],
  ["Memory", (node) => `${(node.memory / 2 ** 30).toFixed(1)} GiB`, "number"],
  ["Id", (node) => h("code", {}, node.id.slice(0, 12)), "wide-only muted"],
];

export async function jobsPage(main, signal) {
  const jobs = h("div.card.stack", {}, empty("Loading…"));
  const nodes = h("div", {}, empty("Loading…"));
  const totals = h("span.muted");
  const cursors = []; // of the pages before this one
  const start = h("a.button.primary", { href: "#/start" }, "Start a model");
  const actions = h("div.row", {}, h("a.button", { href: "#/fit" }, "Fit a table"), start);
  fill(main, h("div.row.apart", {}, h("h1", {}, "Jobs"), actions), jobs, card("Cluster", totals, nodes));
  let next;

  function turn(label, move) {
    const click = () => {
      move();
      next = null;
      showJobs().catch((error) => fill(jobs, failure(error)));
    };
    return h("button", { id: `turn-${label}`, click }, label);
  }

  async function showJobs() {
    const cursor = cursors.at(-1);
    const page = await patiently(signal, () =>
      json(`jobs?limit=${PAGE}${cursor ? `&cursor=${cursor}` : ""}`, { signal }),
    );
    if (cursor !== cursors.at(-1)) return; // the page was turned meanwhile
    next = page.next;
    const turns = [
      cursor && turn("Newer", () => cursors.pop()),
      next && turn("Older", () => next && cursors.push(next)),
    ];
    const none = empty(h("h2", {}, "No jobs yet"), h("p", {}, "Start a built-in model, or fit a table of your own."));
    update(
      jobs,
      page.jobs.length ? table("Jobs", JOB_COLUMNS, page.jobs) : none,
      (cursor || next) && h("div.row", {}, turns),
    );
  }

  async function showCluster() {
    try {
      const cluster = await json("cluster", { signal });
      const sizes = [counted(cluster.nodes.length, "node"), counted(cluster.cpus, "CPU")];
      update(totals, [...sizes, `${counted(cluster.actors, "worker")} at work`].join(" · "));
      update(nodes, table("Nodes", NODE_COLUMNS, cluster.nodes));
    } catch (error) {
      update(totals);
      update(nodes, failure(error));
    }
  }

  while (!signal.aborted) {
    await Promise.all([showJobs(), showCluster()]);
    do await pause(REFRESH_MILLISECONDS);
    while (document.hidden && !signal.aborted);
  }
}
