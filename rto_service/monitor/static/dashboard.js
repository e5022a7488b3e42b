// Asks for the state a few times a second, and shows it.
import { getState, hasToken, keepToken, NeedsToken } from "./api.js";
import { showControls } from "./controls.js";
import { byId, setText } from "./dom.js";
import { LivePlots } from "./live.js";
import { showLoop, showLoops } from "./views.js";

const PAUSE = 250; // milliseconds between requests
const UNREACHABLE = "No answer from the dashboard's server. Nothing here is live.";

const live = new LivePlots(byId("plots"));
let state = null; // the last one that arrived
let wake = () => {};

const chosenLoop = () => new URLSearchParams(location.hash.slice(1)).get("loop");

function notice({ fault, loop, count, broker }) {
  if (fault || loop) return "";
  if (!count) return `No loop on ${broker} yet. Start one with “rto run”, and it will appear here.`;
  return chosenLoop() === null ? "" : `There is no loop named “${chosenLoop()}” on the broker.`;
}

function show() {
  const { loop, loops, fault, count, urgent } = state;
  byId("login").hidden = true;
  byId("detail").hidden = !loop;
  byId("overview").hidden = !loops?.length;
  byId("back").hidden = !loop || count < 2;
  byId("read-only").hidden = !state.read_only;
  byId("broker").classList.toggle("down", Boolean(fault));
  setText(byId("broker"), state.broker);
  setText(byId("back"), `← All ${count} loops${urgent ? ` · ${urgent} to look at` : ""}`);
  setText(byId("fault"), fault ?? "");
  setText(byId("notice"), notice(state));
  setText(byId("ignored"), state.ignored ? `Bad messages: ${state.ignored}` : "");
  document.title = `${loop ? `${loop.name}: ${loop.state}` : `${count} loops`} · rto`;
  live.follow(state, document.querySelector("[name=span]:checked").value);
  if (!loop) return showLoops(loops);
  showLoop(loop);
  showControls(loop, live.plots?.info, state.read_only);
}

// The last numbers stay on the page, marked as old.
function showUnreachable() {
  if (!state) return setText(byId("fault"), UNREACHABLE);
  for (const loop of state.loops ?? [state.loop]) {
    const age = loop.age.startsWith("over") ? loop.age : `over ${loop.age}`;
    Object.assign(loop, { state: "unknown", reason: "", live: false, running: false, rate: "", move: null, age });
  }
  Object.assign(state, { fault: UNREACHABLE, version: null });
  show();
}

function showLogin() {
  for (const id of ["detail", "overview", "back"]) byId(id).hidden = true;
  setText(byId("fault"), hasToken() ? "That is not this dashboard's token." : "");
  byId("login").hidden = false;
}

async function update() {
  const asked = chosenLoop();
  try {
    const fresh = await getState(asked);
    if (asked !== chosenLoop()) return;
    state = fresh;
  } catch (error) {
    return error instanceof NeedsToken ? showLogin() : showUnreachable();
  }
  show();
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  keepToken(byId("token").value);
  wake();
};
addEventListener("hashchange", () => {
  scrollTo(0, 0);
  wake();
});
addEventListener("visibilitychange", () => wake());

for (;;) {
  await update().catch(reportError);
  const busy = document.hidden || state?.loops?.length > 20 || !byId("login").hidden;
  await new Promise((resume) => {
    wake = resume;
    setTimeout(resume, busy ? 3 * PAUSE : PAUSE);
  });
}
