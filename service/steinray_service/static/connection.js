// Knowing whether the service is there. A frozen one refuses nothing, so only a clock can tell.

import { token } from "./session.js";

const SLOW_MILLISECONDS = 3000;
const RETRY_MILLISECONDS = 1500;

/** Says "offline", "online", and "expired" of the token. */
export const connection = new EventTarget();
export const announce = (what) => connection.dispatchEvent(new Event(what));
export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

let away = false;
let looking = false;
let probing = null;

/** Whether a question that costs the service nothing gets a prompt answer. */
function probe() {
  const [path, headers] = token.get() ? ["v1/models", { Authorization: `Bearer ${token.get()}` }] : ["./", {}];
  probing ??= fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(SLOW_MILLISECONDS) })
    .then(({ status }) => status < 500)
    .catch(() => false)
    .finally(() => (probing = null));
  return probing;
}

export function answered() {
  if (away) announce("online");
  away = false;
}

/** Looks for the service until it is back, since the page itself may have nothing to ask. */
export async function lost() {
  away = true;
  announce("offline");
  if (looking) return;
  looking = true;
  while (away) {
    await pause(RETRY_MILLISECONDS);
    if (away && (await probe())) answered();
  }
  looking = false;
}

/** A slow reply may only be a large one, so it is never given up. Meanwhile the service is probed. */
export function watched(reply) {
  let waiting = true;
  const timer = setInterval(async () => !away && !(await probe()) && waiting && lost(), SLOW_MILLISECONDS);
  return reply.finally(() => {
    waiting = false;
    clearInterval(timer);
  });
}
