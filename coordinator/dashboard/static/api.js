// Sends requests to the coordinator's HTTP API.

const TIMEOUT_MS = 5000;
const SECRET_KEY = "dqalms-secret";
let secret = "";

/** Moves the secret from the address bar, which an audience can see, into this tab's storage. */
export function readSecret() {
  const given = location.hash.slice(1).replace(/[^\w-]/g, "");
  history.replaceState(null, "", location.pathname);
  try {
    if (given) sessionStorage.setItem(SECRET_KEY, given);
    secret = sessionStorage.getItem(SECRET_KEY) ?? "";
  } catch {
    secret = given || secret; // the browser forbids storage
  }
}

export const hasSecret = () => secret !== "";

/** The coordinator received a request and refused it. The message is its reason. */
export class RequestRefused extends Error {}

async function request(path, options, timeout = TIMEOUT_MS) {
  const response = await fetch(`api/${path}`, { ...options, signal: AbortSignal.timeout(timeout) });
  const answer = await response.json();
  if (!response.ok) throw new RequestRefused(answer.error);
  return answer;
}

const authorizationHeader = () => ({ Authorization: `Bearer ${secret}` });

export const getView = () => request("view");
export const getAgent = (name) => request(`agent?${new URLSearchParams({ name })}`);
export const mayChange = async () =>
  hasSecret() && (await request("access", { headers: authorizationHeader() })).may_change;

/** Returns an address under which this tab keeps the results, so that they outlast the coordinator. */
export async function keepResults() {
  const response = await fetch("api/results.zip");
  if (!response.ok) throw new RequestRefused((await response.json()).error);
  return URL.createObjectURL(await response.blob());
}

export function post(action, body) {
  const headers = { ...authorizationHeader(), "Content-Type": "application/json" };
  return request(action, { method: "POST", headers, body: JSON.stringify(body) }, 3 * TIMEOUT_MS);
}
