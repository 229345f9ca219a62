// What can be done to a job: cancelling, resuming, raising its budget, running it again, and deleting it.

import { post, request } from "./api.js";
import { actionButton, field, h } from "./dom.js";
import { control, form } from "./form.js";
import { listAddress } from "./jobs-page.js";

const BUDGETS = { max_rounds: "Most rounds", max_model_calls: "Most model calls", max_seconds: "Most seconds" };
const RAISE = 4; // each window of the chains is twice the last, so twice the budget may not finish one more

export const isLive = (job) => job.state === "queued" || job.state === "running";

function confirmDeleting(job, before) {
  const errors = h("div.slot");
  async function remove() {
    await request(`jobs/${job.id}`, { method: "DELETE" }).catch(
      (error) => error.status === 404 || Promise.reject(error),
    );
    location.replace(listAddress());
  }
  const spare = h("button", { type: "button", autofocus: true, click: () => dialog.close() }, "Keep it");
  const content = h(
    "div.stack",
    {},
    h("h2", {}, "Delete this job?"),
    h("p", {}, `“${job.name}” will be removed for good, with its result and its checkpoint.`),
    errors,
    h("div.row", {}, spare, actionButton("Delete for good", errors, remove, { class: "danger" })),
  );
  const dialog = h("dialog.card", { "aria-label": "Delete this job?", close: () => dialog.remove() }, content);
  before.after(dialog);
  dialog.showModal();
}

/** `show` takes the job as an action leaves it. `errors` is where a failure goes. */
export class JobActions {
  #errors;
  #show;

  constructor(errors, show) {
    [this.#errors, this.#show] = [errors, show];
  }

  /** For the top of the page. Resume is not among them, so that it never takes Cancel's place. */
  buttons(job) {
    const remove = actionButton("Delete", this.#errors, async () => confirmDeleting(job, this.#errors), {
      id: "delete",
    });
    const again = h("a.button", { id: "again", href: `#/jobs/${job.id}/edit` }, "Edit and run again");
    return [again, isLive(job) ? this.#button(job, "Cancel", "cancel", "resume") : remove];
  }

  /** For the notice of how it ended. */
  goingOn(job) {
    if (job.state === "failed" || job.state === "cancelled")
      return h("div", {}, this.#button(job, "Resume", "resume", "cancel"));
    return job.findings?.spent_budget in BUDGETS && this.#raising(job, job.findings.spent_budget);
  }

  #button(job, label, verb, opposite) {
    const act = async () => {
      this.#show(await post(`jobs/${job.id}/${verb}`));
      document.getElementById(opposite)?.focus({ preventScroll: true });
    };
    return actionButton(label, this.#errors, act, { id: verb });
  }

  #raising(job, budget) {
    const input = control("input", budget, {
      value: RAISE * job.settings[budget],
      inputmode: "numeric",
      required: true,
    });
    const raise = async () => this.#show(await post(`jobs/${job.id}/resume`, { [budget]: input.value.trim() }));
    const hint = `For the whole job, which had ${job.settings[budget]}. Nothing that it has done is repeated.`;
    const { element } = form("Go on with a higher budget", raise, field(BUDGETS[budget], input, hint));
    element.className = "stack raising";
    return element;
  }
}
