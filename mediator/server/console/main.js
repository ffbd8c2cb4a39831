// The pages, signing in, and the poll that tells whether the server is there.

import { call, setToken, token } from "./api.js";
import { byId } from "./dom.js";
import * as nodes from "./nodes.js";
import * as query from "./query.js";
import * as sources from "./sources.js";
import * as views from "./views.js";

const POLL_MS = 2000;
const PAGES = { query, sources, views, nodes };
const signIn = byId("sign-in");

const currentPage = () => (Object.hasOwn(PAGES, location.hash.slice(1)) ? location.hash.slice(1) : "query");

function showPage() {
  for (const name of Object.keys(PAGES)) {
    byId(`page-${name}`).hidden = name !== currentPage();
    document.querySelector(`nav [href="#${name}"]`).ariaCurrent = name === currentPage() ? "page" : null;
  }
}

async function poll() {
  try {
    const status = await call("GET", "status", undefined, AbortSignal.timeout(4 * POLL_MS));
    byId("offline").hidden = signIn.hidden = true;
    document.querySelector("main").hidden = false;
    Object.assign(byId("sign-out"), { hidden: !status.user, textContent: `Sign out ${status.user}` });
    nodes.record(status);
    await PAGES[currentPage()].update(status);
  } catch (error) {
    const isRefused = [401, 403].includes(error.status);
    byId("offline").hidden = error.status !== 0;
    if (isRefused) {
      signIn.hidden = false;
      document.querySelector("main").hidden = byId("sign-out").hidden = true;
      signIn.querySelector(".error").textContent = token() || error.status === 403 ? error.message : "";
    }
  }
}

signIn.addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot carry other characters, and no token has them.
  setToken(signIn.token.value.trim().replace(/[^!-~]/g, "?"));
  signIn.reset();
  poll();
});

byId("sign-out").addEventListener("click", () => {
  sessionStorage.clear();
  location.reload();
});

addEventListener("hashchange", () => {
  showPage();
  poll();
});

showPage();
for (;;) {
  await poll();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
