// One job: following its events, and keeping each part of the page up to date.

import { events, json, patiently, pause } from "./api.js";
import { actionButton, badge, failure, fill, h, update } from "./dom.js";
import { Ensemble } from "./ensemble.js";
import { moment } from "./format.js";
import { outcome } from "./outcome.js";
import { Stages } from "./stages.js";
import { Summary } from "./summary.js";

const isLive = (job) => job.state === "queued" || job.state === "running";

/** `task`, run one at a time. Calls that come meanwhile become one more run, after a rest as long as the last. */
function paced(task, failed) {
  let busy = false;
  let again = false;
  return async () => {
    again = true;
    if (busy) return;
    busy = true;
    while (again) {
      again = false;
      const began = performance.now();
      await task().catch(failed);
      await pause(Math.min(Math.max(performance.now() - began, 30), 5000));
    }
    busy = false;
  };
}

function settingsOf(job) {
  const given = Object.entries(job.settings).filter(([, value]) => value !== null);
  return given.map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, String(value))));
}

export async function jobPage(main, signal, id) {
  const get = (path = "") => patiently(signal, () => json(`jobs/${id}${path}`, { signal }));
  let job = await get();
  const [state, actions, errors, settings] = ["span", "div.row", "div.slot", "dl.settings"].map((tag) => h(tag));
  const notice = h("div.slot", { role: "status" });
  const stages = new Stages();
  const ensemble = new Ensemble(signal);
  const summary = new Summary(id, signal, (result) => ensemble.showDraws(result.draws));
  const title = h("div.row", {}, h("h1", {}, job.model), state);
  const about = h("p.muted", {}, "Job ", h("code", {}, id), ` · submitted ${moment(job.created_at)}`);
  fill(
    main,
    h("div.row.apart", {}, h("div", {}, title, about), actions),
    [errors, notice, stages.element, ensemble.element, summary.element],
    h("details.card", {}, h("summary", {}, "Settings"), settings),
  );

  const complain = (error) => signal.aborted || fill(errors, failure(error));
  const button = (label, verb) =>
    actionButton(label, errors, () => json(`jobs/${id}/${verb}`, { method: "POST" }).then(show), { id: "job-action" });

  const fetchParticles = paced(async () => {
    await ensemble.showParticles(await get("/particles")).catch(complain);
    if (job.state === "succeeded") summary.offer(ensemble.size);
  }, complain);

  let latest = 0;
  /** Gives whether there are particles. Asking for them sooner would be an error in the console. */
  function catchUp(eventId, stage) {
    const hasParticles = stage === "transport" || stage === "verify";
    if (hasParticles && eventId > latest) {
      latest = eventId;
      fetchParticles();
    }
    return hasParticles;
  }

  function show(view) {
    if (view.last_event_id < job.last_event_id) return; // overtaken by a later answer
    job = view;
    update(state, badge(job));
    update(actions, isLive(job) ? button("Cancel", "cancel") : job.state !== "succeeded" && button("Resume", "resume"));
    update(notice, outcome(job));
    update(settings, settingsOf(job));
    stages.showJob(job);
    if (catchUp(job.last_event_id, job.progress.stage)) return;
    ensemble.showNone(isLive(job));
    if (job.state === "succeeded") summary.offer(0);
  }

  const refresh = paced(() => get().then(show), complain);
  // A reason for waiting changes with no event, and so does a resume from elsewhere once the stream has ended.
  const timer = setInterval(() => job.state !== "succeeded" && !document.hidden && refresh(), 3000);
  signal.addEventListener("abort", () => clearInterval(timer));

  show(job);
  for (let seen = 0; !signal.aborted; await pause(300)) {
    if (document.hidden || (seen >= job.last_event_id && !isLive(job))) continue;
    for await (const event of events(id, seen, signal)) {
      seen = event.id;
      stages.record(event);
      if (event.type === "progress") catchUp(event.id, event.stage);
      else if (event.id > job.last_event_id) refresh();
    }
    show(await get());
  }
}
