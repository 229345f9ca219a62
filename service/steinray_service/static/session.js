// What lasts as long as the tab: the token, and what has been typed into the forms.

const PREFIX = "steinray.";
const TOKEN = `${PREFIX}token`;
const drafts = new Map();

export const token = {
  get: () => sessionStorage.getItem(TOKEN),
  set: (value) => sessionStorage.setItem(TOKEN, value),
  remove: () => sessionStorage.removeItem(TOKEN),
};

/** The object that is kept under `name`. Change it, and then call `keep`. */
export function draftOf(name) {
  if (!drafts.has(name)) drafts.set(name, JSON.parse(sessionStorage.getItem(PREFIX + name)) ?? {});
  return drafts.get(name);
}

/** Gives whether it will outlast a reload. A browser has room for a few megabytes. */
export function keep(name, draft = draftOf(name)) {
  drafts.set(name, draft);
  try {
    sessionStorage.setItem(PREFIX + name, JSON.stringify(draft));
    return true;
  } catch {
    sessionStorage.removeItem(PREFIX + name);
    return false;
  }
}

export function endSession() {
  drafts.clear();
  for (const key of Object.keys(sessionStorage)) if (key.startsWith(PREFIX)) sessionStorage.removeItem(key);
}
