// One job: following its events, and keeping each part of the page up to date.

import { events, json, paced, patiently } from "./api.js";
import { pause } from "./connection.js";
import { code, failure, fill, h, update } from "./dom.js";
import { Ensemble } from "./ensemble.js";
import { Fit } from "./fit.js";
import { moment } from "./format.js";
import { definitions, inputsOf } from "./inputs.js";
import { isLive, JobActions } from "./job-actions.js";
import { badges, otherWarnings, outcome } from "./outcome.js";
import { Stages } from "./stages.js";
import { Summary } from "./summary.js";

function settingsOf(job) {
  const given = Object.entries(job.settings).filter(([, value]) => value !== null);
  return definitions(
    given.map(([name, value]) => [name, typeof value === "object" ? JSON.stringify(value) : String(value)]),
  );
}

/** Fetched only when it is opened, since a request holds the data too. */
function inputsCard(get, failed) {
  const list = h("dl.inputs");
  const load = () => get("/request").then((request) => fill(list, definitions(inputsOf(request))), failed);
  return h("details.card", { toggle: () => list.hasChildNodes() || load() }, h("summary", {}, "Inputs"), list);
}

export async function jobPage(main, signal, id) {
  const get = (path = "") => patiently(signal, () => json(`jobs/${id}${path}`, { signal }));
  let job = await get();
  document.title = `${job.name} · steinray`;
  let leave;
  const gone = new Promise((_, reject) => (leave = reject));
  const complain = (error) => (error.status === 404 ? leave(error) : signal.aborted || fill(errors, failure(error)));

  const tags = ["span", "div.row", "div.slot", "div.slot", "dl.settings"];
  const [state, buttons, errors, warnings, settings] = tags.map((tag) => h(tag));
  const notice = h("div.slot.stack", { role: "status" });
  const actions = new JobActions(errors, show);
  const stages = new Stages();
  const ensemble = new Ensemble(signal);
  const fit = new Fit(signal);
  const summary = new Summary(id, signal, (result) =>
    Promise.all([fit.show(json(`jobs/${id}/fit`, { signal })), ensemble.showDraws(result.draws)]),
  );
  const title = h("div.row", {}, h("h1", {}, job.name), state);
  const model = [job.model !== job.name && job.model, job.inputs].filter(Boolean).map((text) => `${text} · `);
  const about = h("p.muted", {}, model, "Job ", code(id), ` · submitted ${moment(job.created_at)}`);
  fill(
    main,
    h("div.row.apart", {}, h("div", {}, title, about), buttons),
    [errors, notice, summary.element, fit.element, warnings],
    [stages.element, fit.emulator, ensemble.element, inputsCard(get, complain)],
    h("details.card", {}, h("summary", {}, "Settings"), settings),
  );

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

  let told;
  function show(view) {
    if (view.last_event_id < job.last_event_id) return; // overtaken by a later answer
    if (job.state === "succeeded" && view.last_event_id > job.last_event_id) {
      summary.withdraw();
      fit.withdraw();
      ensemble.showDraws(null);
    }
    job = view;
    update(state, badges(job));
    update(buttons, actions.buttons(job));
    // The notice of an ended job may hold a form, which must keep what is typed in it.
    if (isLive(job) || told !== job.last_event_id) update(notice, outcome(job, actions.goingOn(job)));
    told = job.last_event_id;
    update(warnings, otherWarnings(job));
    update(settings, settingsOf(job));
    stages.showJob(job);
    if (job.state !== "succeeded") fit.showEmulator(job.progress.emulator).catch(complain);
    if (catchUp(job.last_event_id, job.progress.stage)) return;
    ensemble.showNone(isLive(job));
    if (job.state === "succeeded") summary.offer(0);
  }

  const refresh = paced(() => get().then(show), complain);
  // A reason for waiting changes with no event, and so does a resume or a delete once the stream has ended.
  const timer = setInterval(() => !document.hidden && refresh(), 3000);
  signal.addEventListener("abort", () => clearInterval(timer));

  async function follow() {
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

  show(job);
  await Promise.race([follow(), gone]).catch((error) => {
    if (error.status === 404) error.message = `“${job.name}”, job ${id}, has been deleted.`;
    throw error;
  });
}
