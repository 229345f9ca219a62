// The cluster's nodes.

import { json } from "./api.js";
import { card, empty, failure, h, table, update } from "./dom.js";
import { counted } from "./format.js";

const free = (left, all) => (all ? `${+left.toFixed(2)} of ${all}` : "–");
const NODE_COLUMNS = [
  ["Node", (node) => node.address],
  ["Free CPUs", (node) => free(node.free_cpus, node.cpus), "number"],
  ["Free GPUs", (node) => free(node.free_gpus, node.gpus), "number wide-only"],
  ["Memory", (node) => `${(node.memory / 2 ** 30).toFixed(1)} GiB`, "number"],
  ["Id", (node) => h("code", {}, node.id.slice(0, 12)), "wide-only muted"],
];

/** Gives the `element`, and a function to `refresh` it. */
export function clusterCard(signal) {
  const nodes = h("div", {}, empty("Loading…"));
  const totals = h("span.muted");

  async function refresh() {
    try {
      const cluster = await json("cluster", { signal });
      const sizes = [counted(cluster.nodes.length, "node"), counted(cluster.cpus, "CPU")];
      update(totals, [...sizes, `${counted(cluster.actors, "worker")} at work`].join(" · "));
      update(nodes, table("Nodes", NODE_COLUMNS, cluster.nodes));
    } catch (error) {
      update(totals);
      update(nodes, error.status !== 0 && failure(error)); // the banner says when nothing answers
    }
  }

  return { element: card("Cluster", totals, nodes), refresh };
}
