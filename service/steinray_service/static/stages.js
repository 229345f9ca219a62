// Progress by stage, pieced together from a job's events.

import { h, update } from "./dom.js";
import { counted, duration } from "./format.js";

const STAGES = [
  ["start", "Start", "Finds the optima"],
  ["transport", "Transport", "Moves the particles"],
  ["verify", "Verify", "Draws with chains, and checks them"],
];

export class Stages {
  #list = h("ol.stages");
  #totals = h("p.muted");
  #reached = new Map(); // for each stage, its latest event
  #latest = null;
  #job = null;
  #drawing = false;
  element = h("section.card.stack", { "aria-label": "Progress" }, this.#list, this.#totals);

  showJob(job) {
    this.#job = job;
    this.record(job.progress);
  }

  record(progress) {
    const isNewer = (than) => !than || progress.rounds >= than.rounds;
    if (isNewer(this.#reached.get(progress.stage))) this.#reached.set(progress.stage, progress);
    if (isNewer(this.#latest)) this.#latest = progress;
    if (this.#drawing) return;
    this.#drawing = true; // a reload replays thousands of events at once
    requestAnimationFrame(() => this.#draw());
  }

  #draw() {
    this.#drawing = false;
    const { state, verdict } = this.#job;
    const now = this.#latest;
    const at = STAGES.findLastIndex(([name]) => this.#reached.has(name));
    const last =
      { running: "current", succeeded: verdict?.status === "unverified" ? "unverified" : "done" }[state] ?? state;
    let before = { rounds: 0, model_calls: 0 };
    const items = STAGES.map(([name, title, purpose], i) => {
      const reached = this.#reached.get(name);
      let spent = i < at ? "Done" : state === "succeeded" ? "Not run" : "Not begun";
      if (reached) {
        const calls = counted(reached.model_calls - before.model_calls, "call");
        spent = `${counted(reached.rounds - before.rounds, "round")}, ${calls}`;
        before = reached;
      }
      const attributes = {
        class: i < at ? "done" : i === at && last,
        "aria-current": i === at && state === "running" && "step",
      };
      return h("li", attributes, h("strong", {}, title), h("small.wide-only", {}, purpose), h("div", {}, spent));
    });
    update(this.#list, items);
    const totals = [
      counted(now.rounds, "round"),
      counted(now.model_calls, "model call"),
      now.failed_calls > 0 && counted(now.failed_calls, "failed call"),
      duration(now.seconds),
      state === "running" &&
        now.oldest_call_seconds >= 1 &&
        `${counted(now.calls_under_way, "call")} under way, the oldest for ${duration(now.oldest_call_seconds)}`,
      state === "running" && now.seconds_left && `about ${duration(now.seconds_left)} left`,
    ];
    update(this.#totals, `In all: ${totals.filter(Boolean).join(" · ")}`);
  }
}
