// Choosing the page. A page is a function of the element to fill and of a signal that says it has been left.

import { connection, isSignedIn, signOut } from "./api.js";
import { empty, failure, fill, h } from "./dom.js";
import { fitPage } from "./fit-page.js";
import { jobPage } from "./job-page.js";
import { jobsPage } from "./jobs-page.js";
import { signInPage } from "./sign-in-page.js";
import { startPage } from "./start-page.js";

const main = document.querySelector("main");
const nav = document.querySelector("nav");
const offline = document.querySelector("#offline");
const back = () => h("p", {}, h("a", { href: "#/" }, "Back to the jobs"));
let visit = new AbortController();

function choose(path) {
  if (!isSignedIn()) return ["Sign in", () => signInPage(main, show)];
  const [, id] = path.match(/^#\/jobs\/([\w-]+)$/) ?? [];
  if (id) return [`Job ${id}`, (main, signal) => jobPage(main, signal, id)];
  const pages = {
    "#/": ["Jobs", jobsPage],
    "#/start": ["Start a model", startPage],
    "#/fit": ["Fit a table", fitPage],
  };
  return pages[path] ?? ["Not found", () => fill(main, empty(h("h1", {}, "There is no such page"), back()))];
}

async function show() {
  visit.abort();
  const { signal } = (visit = new AbortController());
  const path = location.hash || "#/";
  const [title, page] = choose(path);
  document.title = `${title} · steinray`;
  nav.hidden = !isSignedIn();
  offline.hidden = true;
  for (const link of nav.querySelectorAll("a")) link.ariaCurrent = link.hash === path ? "page" : null;
  fill(main, empty("Loading…")).focus({ preventScroll: true });
  try {
    await page(main, signal);
  } catch (error) {
    if (signal.aborted) return;
    visit.abort();
    fill(main, failure(error), back());
    if (error.status === undefined) throw error; // a fault of this page, not an answer of the service
  }
}

connection.addEventListener("signed-out", show);
connection.addEventListener("offline", () => (offline.hidden = false));
connection.addEventListener("online", () => (offline.hidden = true));
document.querySelector("#sign-out").addEventListener("click", signOut);
addEventListener("hashchange", show);
show();
