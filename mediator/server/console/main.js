// The pages, signing in, and the poll that tells whether the server is there.
//
// One load of the page serves one user. When that user signs out or is refused, `startOver` loads the page anew,
// so the other modules need not know how to forget what they hold.

import { call, hangUp, setToken, token } from "./api.js";
import { byId } from "./dom.js";
import * as nodes from "./nodes.js";
import * as query from "./query.js";
import * as sources from "./sources.js";
import * as views from "./views.js";

const POLL_MS = 2000;
const PAGES = { query, sources, views, nodes };
/** The key in the tab's storage that carries a message from one load of the page to the next. */
const NOTICE = "notice";
const main = document.querySelector("main");
const signIn = byId("sign-in");
const signInError = signIn.querySelector(".error");

const currentPage = () => (Object.hasOwn(PAGES, location.hash.slice(1)) ? location.hash.slice(1) : "query");

function showPage() {
  for (const name of Object.keys(PAGES)) {
    byId(`page-${name}`).hidden = name !== currentPage();
    document.querySelector(`nav [href="#${name}"]`).ariaCurrent = name === currentPage() ? "page" : null;
  }
}

/** Forgets the user and all that they typed or saw. The sign-in form then shows `notice`, if there is one. */
function startOver(notice) {
  hangUp();
  sessionStorage.clear();
  if (notice) sessionStorage.setItem(NOTICE, notice);
  // The old page would stay in sight for as long as the server takes to send the new one.
  document.body.hidden = true;
  location.replace(location.pathname);
}

const isRefusal = (error) => error.status === 401 || error.status === 403;

const statusFor = (bearer) => call("GET", "status", { bearer, signal: AbortSignal.timeout(4 * POLL_MS) });

/** A server with no users refuses every token, so a refused token is dropped if the server answers without it. */
async function ownStatus() {
  const bearer = token();
  try {
    return await statusFor(bearer);
  } catch (error) {
    if (!bearer || error.status !== 401) throw error;
    const status = await statusFor(null);
    setToken(null);
    return status;
  }
}

function askForToken(refusal) {
  const hasHadUser = !main.hidden || sessionStorage.length > 0;
  if (hasHadUser) return startOver(token() && "The server no longer accepts this tab's token.");
  signIn.hidden = false;
  // A 401 says only that a token is missing, as the form does.
  if (refusal.status === 403) signInError.textContent = refusal.message;
}

async function poll() {
  const tokenAtStart = token();
  try {
    const status = await ownStatus();
    byId("offline").hidden = signIn.hidden = true;
    main.hidden = false;
    Object.assign(byId("sign-out"), { hidden: !status.user, textContent: `Sign out ${status.user}` });
    nodes.record(status);
    await PAGES[currentPage()].update(status);
  } catch (error) {
    byId("offline").hidden = error.status !== 0;
    // A poll that began before the user signed in says nothing about their token.
    if (isRefusal(error) && token() === tokenAtStart) askForToken(error);
  }
}

signIn.addEventListener("submit", async (event) => {
  event.preventDefault();
  // A header cannot carry other characters, and no token has them.
  const typed = signIn.token.value.trim().replace(/[^!-~]/g, "?");
  const button = signIn.querySelector("button");
  signIn.reset();
  button.disabled = true;
  try {
    await statusFor(typed);
    setToken(typed);
    await poll();
  } catch (error) {
    signInError.textContent = error.message;
  } finally {
    button.disabled = false;
  }
});

byId("sign-out").addEventListener("click", () => startOver());

// Back can bring a whole page out of the browser's memory, although another user has signed in since.
addEventListener("pageshow", (event) => {
  if (!event.persisted) return;
  document.body.hidden = true;
  location.reload();
});

addEventListener("hashchange", () => {
  showPage();
  poll();
});

signInError.textContent = sessionStorage.getItem(NOTICE);
sessionStorage.removeItem(NOTICE);
showPage();
for (;;) {
  await poll();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
