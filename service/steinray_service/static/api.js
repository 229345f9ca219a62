// Talking to the service. The token travels in a header only, and lasts as long as the tab.

import { announce, answered, lost, pause, watched } from "./connection.js";
import { token as kept } from "./session.js";

export class Problem extends Error {
  constructor(status, detail, errors = []) {
    super(detail);
    this.status = status;
    this.errors = errors;
  }

  /** Whether asking again may help. Status 0 means that nothing answered. */
  get passing() {
    return this.status === 0 || this.status >= 500;
  }
}

export const isSignedIn = () => kept.get() !== null;

export async function signIn(token) {
  const wrong = new Problem(401, "The service does not accept this token.");
  if (/[^ -\xff]/.test(token)) throw wrong; // no header can hold it
  await request("models", { token }).catch((error) => Promise.reject(error.status === 401 ? wrong : error));
  kept.set(token);
}

function expire() {
  if (!isSignedIn()) return;
  kept.remove();
  announce("expired");
}

export async function request(path, { token, headers, ...options } = {}) {
  const Authorization = `Bearer ${token ?? kept.get()}`;
  let response;
  try {
    const sent = fetch(`v1/${path}`, { ...options, cache: "no-store", headers: { Authorization, ...headers } });
    response = await watched(sent);
  } catch (error) {
    if (options.signal?.aborted) throw error;
    lost();
    throw new Problem(0, "The service does not answer.");
  }
  if (response.status < 500) answered();
  if (response.ok) return response;
  if (response.status === 401 && token === undefined) expire();
  const body = await response.json().catch(() => ({})); // a proxy's error page is not JSON
  throw new Problem(response.status, body.detail ?? `The service answered ${response.status}.`, body.errors);
}

export const json = async (path, options) => (await request(path, options)).json();

export function post(path, body, { headers, ...options } = {}) {
  const typed = { "Content-Type": "application/json", ...headers };
  return json(path, { method: "POST", headers: typed, body: JSON.stringify(body), ...options });
}

/** The result of `action`, tried again for as long as the service is away. */
export async function patiently(signal, action) {
  for (let wait = 500; ; wait = Math.min(2 * wait, 5000)) {
    signal.throwIfAborted();
    try {
      return await action();
    } catch (error) {
      // fetch reports a body that was cut short as a TypeError.
      if (!(error.passing || error instanceof TypeError)) throw error;
      lost();
      await pause(wait);
    }
  }
}

/** `task`, run one at a time. Calls that come meanwhile become one more run, after a rest as long as the last. */
export function paced(task, failed) {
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

/** A job's events after the id `after`, until the stream ends or breaks. EventSource cannot send a token. */
export async function* events(id, after, signal) {
  const headers = { "Last-Event-ID": after };
  const response = await patiently(signal, () => request(`jobs/${id}/events`, { signal, headers }));
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  // A browser has six connections to a host for all its tabs, so a tab gives up its stream while it is hidden.
  const release = () => document.hidden && reader.cancel().catch(() => {});
  document.addEventListener("visibilitychange", release);
  for (let rest = ""; ;) {
    const { value, done } = await reader.read().catch(() => ({ done: true }));
    if (done) return document.removeEventListener("visibilitychange", release);
    const lines = (rest + value).split("\n");
    rest = lines.pop();
    for (const line of lines) if (line.startsWith("data:")) yield JSON.parse(line.slice(5));
  }
}

/** A link cannot send the token either, so the file is fetched and then handed to the browser. */
export async function download(path, name) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await (await request(path)).blob());
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
