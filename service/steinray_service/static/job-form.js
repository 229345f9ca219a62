// A form that starts a job: its name, the sampler's settings, and sending it once only.

import { post } from "./api.js";
import { code, field, h } from "./dom.js";
import { bound, control, form, jsonIn, refusal } from "./form.js";
import { draftOf, keep } from "./session.js";

const SETTINGS = [
  ["particles", "Particles", "automatic"],
  ["seed", "Seed", "random"],
  ["max_seconds", "Time limit, in seconds", "none"],
];
const EXAMPLE = '{"min_ess": 4000}';

// crypto.randomUUID needs HTTPS.
const newKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

/** A job's settings as the form holds them. */
export function settingsDraft({ model, ...settings }) {
  const own = ["name", ...SETTINGS.map(([name]) => name)];
  const others = Object.entries(settings).filter(([name]) => !own.includes(name));
  const draft = Object.fromEntries(own.map((name) => [name, String(settings[name] ?? "")]));
  return { ...draft, others: others.length ? JSON.stringify(Object.fromEntries(others)) : "" };
}

/** The key is kept until a reply comes, so that a retry finds the job that the first try may have made. */
async function submit(name, body) {
  const draft = draftOf(name);
  const send = (key) => {
    draft.key = key;
    keep(name);
    return post("jobs", body, { headers: { "Idempotency-Key": key } });
  };
  const isEdited = (error) => error.status === 409;
  const job = await send(draft.key ?? newKey()).catch((error) =>
    isEdited(error) ? send(newKey()) : Promise.reject(error),
  );
  delete draft.key;
  keep(name);
  return job;
}

/**
 * The form is kept as the draft `name`. `request(settings, faults)` gives the job's body, and adds to `faults` what it
 * finds wrong. Gives what `form` does, and `settings(faults)`.
 */
export function jobForm(label, name, request, ...content) {
  const typed = (draftOf(name).settings ??= {});
  const input = (key, attributes) => bound(control("input", key, attributes), typed, key);
  const title = input("name", { maxlength: 200, placeholder: "to find it by later" });
  const inputs = SETTINGS.map(([key, , placeholder]) => input(key, { placeholder, inputmode: "numeric" }));
  const others = bound(control("textarea.mono", "settings", { rows: 2 }), typed, "others");

  function settings(faults) {
    // Sent as typed: the service reads the numbers, and says what is wrong with them.
    const given = [title, ...inputs].map((each) => [each.dataset.field, each.value.trim()]).filter(([, text]) => text);
    const more = others.value.trim() ? jsonIn(others, `Write it as ${EXAMPLE}.`, faults) : {};
    const isObject = more?.constructor === Object;
    if (!isObject && more !== undefined) faults.push({ field: "settings", message: `Write it as ${EXAMPLE}.` });
    return { ...(isObject && more), ...Object.fromEntries(given) };
  }

  async function start() {
    const faults = [];
    const body = await request(settings(faults), faults);
    if (faults.length) throw refusal(faults);
    const job = await submit(name, body);
    if (built.element.isConnected) location.hash = `#/jobs/${job.id}`;
  }

  const fields = SETTINGS.map(([, text], i) => field(text, inputs[i]));
  const sampler = h(
    "details",
    { open: [...inputs, others].some((each) => each.value) },
    h("summary", {}, "Sampler settings"),
    h("div.stack", {}, h("div.fields", {}, fields), field("Other settings", others, ["As JSON: ", code(EXAMPLE)])),
  );
  const built = form(label, start, content, field("Name (optional)", title), sampler);
  built.element.addEventListener("input", () => keep(name));
  return { ...built, settings };
}
