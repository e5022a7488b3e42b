// Requests to dashboard.py.

const STATE_PATIENCE = 3000; // milliseconds
const LONG_PATIENCE = 25000;

export class NeedsToken extends Error {}

export const keepToken = (token) => sessionStorage.setItem("token", token.trim().replace(/[^ -~]/g, "?"));
export const hasToken = () => Boolean(sessionStorage.getItem("token"));

async function request(path, query, patience, options = {}) {
  const headers = { "content-type": "application/json" };
  if (hasToken()) headers.authorization = `Bearer ${sessionStorage.getItem("token")}`;
  const signal = AbortSignal.timeout(patience);
  const response = await fetch(`api/${path}?${new URLSearchParams(query)}`, { ...options, headers, signal });
  if (response.status === 401) throw new NeedsToken();
  return response.json();
}

async function get(path, query, patience) {
  const answer = await request(path, query, patience);
  if (answer.error) throw new Error(answer.error);
  return answer;
}

export const getState = (loop) => get("state", loop === null ? {} : { loop }, STATE_PATIENCE);
export const getPlots = (loop, span) => get("plots", { loop, span }, LONG_PATIENCE);

export async function sendCommand(loop, command) {
  const body = JSON.stringify({ id: "page", ...command });
  try {
    return await request("command", { loop }, LONG_PATIENCE, { method: "POST", body });
  } catch {
    return { ok: false, error: "no answer from the dashboard; the command may or may not have arrived" };
  }
}
