// Calls the JSON API. The token lives in this tab alone, and goes in a header: a cookie would go with other sites' requests.

/** A number that JavaScript would round keeps its digits. */
export class Digits extends String {}

function exact(_, value, context) {
  const isRounded = typeof value === "number" && context && Array.isArray(this) && String(value) !== context.source;
  return isRounded ? new Digits(context.source) : value;
}

export const token = () => sessionStorage.getItem("token");

export function setToken(text) {
  if (text) sessionStorage.setItem("token", text);
  else sessionStorage.removeItem("token");
}

let hasHungUp = false;

/** After this, no call returns or throws, so a late answer reaches neither the page nor the tab's storage. */
export function hangUp() {
  hasHungUp = true;
}

/**
 * Throws an error with the HTTP `status`, which is 0 if the server gave no answer.
 * `bearer` is the token to show in place of the tab's own, or null to show none.
 */
export async function call(method, path, { body, signal, bearer = token() } = {}) {
  const headers = { "content-type": "application/json", ...(bearer && { authorization: `Bearer ${bearer}` }) };
  let response, answer;
  try {
    response = await fetch(path, { method, headers, signal, body: body && JSON.stringify(body) });
    answer = JSON.parse(await response.text(), exact);
  } catch (error) {
    if (error.name === "AbortError") throw error;
    throw Object.assign(new Error("The server cannot be reached."), { status: 0 });
  } finally {
    if (hasHungUp) await new Promise(() => {});
  }
  // A view has an `error` too, which is a string.
  if (answer.error?.message) throw Object.assign(new Error(answer.error.message), { status: response.status });
  return answer;
}
