// Talking to the coordinator.

const PATIENCE_MS = 5000;
const SECRET = "dqalms-secret";
let secret = "";

/** Takes the secret out of the address bar, which the room can see. This tab keeps it across reloads. */
export function takeSecret() {
  const given = location.hash.slice(1).replace(/[^\w-]/g, "");
  history.replaceState(null, "", location.pathname);
  try {
    if (given) sessionStorage.setItem(SECRET, given);
    secret = sessionStorage.getItem(SECRET) ?? "";
  } catch {
    secret = given || secret; // the browser forbids storage
  }
}

export const hasSecret = () => secret !== "";

/** The coordinator answered, and said no. */
export class Refusal extends Error {}

async function request(path, options, patience = PATIENCE_MS) {
  const response = await fetch(`api/${path}`, { ...options, signal: AbortSignal.timeout(patience) });
  const answer = await response.json();
  if (!response.ok) throw new Refusal(answer.error);
  return answer;
}

const authorised = () => ({ Authorization: `Bearer ${secret}` });

export const getView = () => request("view");
export const getAgent = (name) => request(`agent?${new URLSearchParams({ name })}`);
export const mayChange = async () =>
  hasSecret() && (await request("access", { headers: authorised() })).may_change;

export function post(action, body) {
  const headers = { ...authorised(), "Content-Type": "application/json" };
  return request(action, { method: "POST", headers, body: JSON.stringify(body) }, 3 * PATIENCE_MS);
}
