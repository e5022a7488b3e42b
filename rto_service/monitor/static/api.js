// Requests to dashboard.py.

const STATE_PATIENCE = 3000; // milliseconds
const COMMAND_PATIENCE = 25000;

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

export async function getState(query) {
  const state = await request("state", query, STATE_PATIENCE);
  if (state.error) throw new Error(state.error);
  return state;
}

export async function sendCommand(loop, command) {
  const body = JSON.stringify({ id: "page", ...command });
  try {
    return await request("command", { loop }, COMMAND_PATIENCE, { method: "POST", body });
  } catch {
    return { ok: false, error: "no answer from the dashboard; the command may or may not have arrived" };
  }
}
