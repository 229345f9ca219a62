// Choosing the page. A page is a function of the element to fill and of a signal that says it has been left.

import { isSignedIn } from "./api.js";
import { comparePage } from "./compare-page.js";
import { connection } from "./connection.js";
import { empty, failure, fill, h } from "./dom.js";
import { editPage } from "./edit-page.js";
import { fitPage } from "./fit-page.js";
import { jobPage } from "./job-page.js";
import { jobsPage } from "./jobs-page.js";
import { endSession } from "./session.js";
import { signInPage } from "./sign-in-page.js";
import { startPage } from "./start-page.js";

const main = document.querySelector("main");
const nav = document.querySelector("nav");
const offline = document.querySelector("#offline");
const back = () => h("p", {}, h("a", { href: "#/" }, "Back to the jobs"));
let visit = new AbortController();

function choose(path, expired) {
  if (!isSignedIn()) return ["Sign in", () => signInPage(main, show, expired)];
  const [, id, edit] = path.match(/^#\/jobs\/([\w-]+)(\/edit)?$/) ?? [];
  if (edit) return ["Edit and run again", (main, signal) => editPage(main, signal, id)];
  if (id) return [`Job ${id}`, (main, signal) => jobPage(main, signal, id)];
  const pages = {
    "#/": ["Jobs", jobsPage],
    "#/start": ["Start a model", startPage],
    "#/fit": ["Fit a table", fitPage],
    "#/compare": ["Compare", comparePage],
  };
  return pages[path] ?? ["Not found", () => fill(main, empty(h("h1", {}, "There is no such page"), back()))];
}

async function show(cause) {
  visit.abort();
  const { signal } = (visit = new AbortController());
  const [path, query] = (location.hash || "#/").split(/\?(.*)/);
  const [title, page] = choose(path, cause?.type === "expired");
  document.title = `${title} · steinray`;
  nav.hidden = !isSignedIn();
  for (const link of nav.querySelectorAll("a")) link.ariaCurrent = link.hash === path ? "page" : null;
  fill(main, empty("Loading…")).focus({ preventScroll: true });
  try {
    await page(main, signal, new URLSearchParams(query));
  } catch (error) {
    if (signal.aborted) return;
    visit.abort();
    fill(main, failure(error), back());
    if (error.status === undefined) throw error; // a fault of this page, not an answer of the service
  }
}

connection.addEventListener("expired", show);
connection.addEventListener("offline", () => (offline.hidden = false));
connection.addEventListener("online", () => {
  offline.hidden = true;
  for (const stale of main.querySelectorAll(".unanswered")) {
    stale.replaceWith(h("p.notice.queued", { role: "alert" }, "No reply came, but the service is back. Try again."));
  }
});
document.querySelector("#sign-out").addEventListener("click", () => {
  endSession();
  show();
});
addEventListener("hashchange", show);
show();
