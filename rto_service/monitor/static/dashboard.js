// The dashboard's page: it polls dashboard.py, shows the loops, and sends commands.
import { element, Plots } from "./plots.js";

// Text reaches the page only through `element` and these, as text nodes: never as markup.
const byId = (id) => document.getElementById(id);

// Leaves equal text alone, so that a person can select it.
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Gives `parent` one child for each item, reusing children so that focus and clicks survive an update.
function showEach(parent, items, keyOf, make, update) {
  const old = new Map([...parent.children].map((child) => [child.dataset.key, child]));
  const children = items.map((item) => {
    const child = old.get(keyOf(item)) ?? make(item);
    if (child.dataset.key === undefined) child.dataset.key = keyOf(item);
    update(child, item);
    return child;
  });
  const same = children.length === parent.children.length && children.every((c, i) => c === parent.children[i]);
  if (!same) parent.replaceChildren(...children);
}

// Requests to dashboard.py.
const STATE_TIMEOUT = 3000; // milliseconds
const LONG_TIMEOUT = 25000;

class NeedsToken extends Error {}

const keepToken = (token) => sessionStorage.setItem("token", token.trim().replace(/[^ -~]/g, "?"));
const hasToken = () => Boolean(sessionStorage.getItem("token"));

async function request(path, query, timeout, options = {}) {
  const headers = { "content-type": "application/json" };
  if (hasToken()) headers.authorization = `Bearer ${sessionStorage.getItem("token")}`;
  const signal = AbortSignal.timeout(timeout);
  const response = await fetch(`api/${path}?${new URLSearchParams(query)}`, { ...options, headers, signal });
  if (response.status === 401) throw new NeedsToken();
  return response.json();
}

async function get(path, query, timeout) {
  const answer = await request(path, query, timeout);
  if (answer.error) throw new Error(answer.error);
  return answer;
}

const getState = (loop) => get("state", loop === null ? {} : { loop }, STATE_TIMEOUT);
const getPlots = (loop, span) => get("plots", { loop, span }, LONG_TIMEOUT);

async function sendCommand(loop, command) {
  const body = JSON.stringify({ id: "page", ...command });
  try {
    return await request("command", { loop }, LONG_TIMEOUT, { method: "POST", body });
  } catch {
    return { ok: false, error: "no answer from the dashboard; the command may or may not have arrived" };
  }
}

// The two views: every loop as a card, and one loop in full. Both show a LoopSummary (summary.py).
const phrases = (...parts) => parts.filter(Boolean).join(" · ");
const byName = new Intl.Collator("en", { numeric: true }).compare;
const BROKEN_LIMIT = "The estimate breaks a limit: no point that keeps them is known.";

function showState(pill, state) {
  setText(pill, state);
  if (pill.dataset.state !== state) pill.dataset.state = state;
}

// A figure is [label, value, unit, note].
function showFigures(list, figures) {
  const make = () =>
    element("div", "figure", element("dt", ""), element("dd", "", element("b", ""), element("span", "unit")), element("dd", "note"));
  const update = (figure, [, texts]) =>
    figure.querySelectorAll("dt, b, .unit, .note").forEach((node, index) => setText(node, texts[index] ?? ""));
  showEach(list, [...figures.entries()], ([index]) => String(index), make, update);
}

function makeCard(loop) {
  const header = element("header", "", element("h2", "", loop.name), element("span", "pill"));
  const card = element("a", "card loop", header, element("p", "reason"), element("dl", "figures"), element("p", "note"));
  card.href = `#${new URLSearchParams({ loop: loop.name })}`;
  return card;
}

function updateCard(card, loop) {
  const [header, reason, figures, note] = card.children;
  showState(header.lastChild, loop.state);
  card.classList.toggle("stale", !loop.live);
  setText(reason, loop.reason || (loop.feasible ? "" : BROKEN_LIMIT));
  const x = loop.x.map(({ name, value, unit }) => [name, value, unit]);
  showFigures(figures, loop.value ? [["Objective", loop.value], ["Gain", loop.gain_share || loop.gain || "–"], ...x] : []);
  setText(note, phrases(loop.value ? `${loop.age} old` : "No estimate yet", loop.rate, loop.more && `${loop.more} more variables`));
}

function showLoops(loops) {
  const wanted = byId("filter").value.trim().toLowerCase();
  const matching = loops.filter((loop) => `${loop.name} ${loop.state}`.toLowerCase().includes(wanted));
  matching.sort((a, b) => b.urgent - a.urgent || byName(a.name, b.name));
  showEach(byId("cards"), matching, (loop) => loop.name, makeCard, updateCard);
  const states = [...new Set(loops.map((loop) => loop.state))].sort();
  const makeChip = (state) => {
    const chip = element("button", "pill");
    chip.dataset.state = state;
    chip.onclick = () => (byId("filter").value = byId("filter").value === state ? "" : state);
    return chip;
  };
  const count = (chip, state) => setText(chip, `${loops.filter((loop) => loop.state === state).length} ${state}`);
  showEach(byId("counts"), states, String, makeChip, count);
  byId("no-match").hidden = matching.length > 0 || !loops.length;
}

function showLoop(loop) {
  setText(byId("name"), loop.name);
  setText(byId("about"), loop.about);
  showState(byId("state"), loop.state);
  setText(byId("reason"), loop.reason);
  setText(byId("infeasible"), loop.feasible ? "" : BROKEN_LIMIT);
  setText(byId("failures"), loop.failed ? `${loop.failed.toLocaleString("en")} failed; the last: ${loop.last_failure}` : "");
  byId("detail").classList.toggle("stale", !loop.live);
  byId("detail").classList.toggle("gone", !loop.running);
  const kind = loop.live ? "Estimate" : "Last estimate, not live";
  setText(byId("age"), loop.value ? `${kind} · ${loop.age} old` : "No estimate yet");
  const trueOptimum = (value) => value && `true optimum ${value}`;
  const many = loop.x.length > 5;
  const x = loop.x.map(({ name, value, unit, spread, truth }) => [name, value, unit, phrases(spread, !many && trueOptimum(truth))]);
  showFigures(byId("estimate"), [["Objective", loop.value || "–", "", phrases(loop.spread, !many && trueOptimum(loop.truth))], ...x]);
  byId("estimate").classList.toggle("many", many);
  showFigures(byId("progress"), [
    ["Gain over start", loop.gain_share || loop.gain || "–", "", loop.gain_share && loop.gain],
    ["Evaluations", loop.evaluations || "–", "", loop.rate],
    ...(loop.error ? [["Tracking error", loop.error, "", "of range"]] : []),
  ]);
  byId("proposal").hidden = loop.move === null;
  setText(byId("move"), loop.proposal.map(({ name, value, unit }) => `${name} = ${value} ${unit}`.trimEnd()).join(",  "));
}

// The buttons. Each sends what `rto ctl` would, and shows the loop's answer.
const QUESTIONS = {
  "go-to-estimate": "The plant will walk to the estimate, and the loop will then pause.",
  "go-to-start": "The plant will walk back to its start point, and the loop will then pause.",
  forget: "The loop will drop all that it has learned. This cannot be undone.",
  "set-bounds": "The loop keeps what it has learned.",
};
const LEAVE_TRIP = "The loop tripped on a hard limit. It will start moving the plant again.";
const READING_TIME = 600; // milliseconds before a new move can be approved, so a click meant for the last one misses

const buttons = [...document.querySelectorAll("button[data-action]")];
const [dialog, form] = [byId("ask"), byId("ask-form")];
let shown = {};
let moveSince = 0;

function showControls(loop, info, readOnly) {
  if (loop.move !== shown.loop?.move) moveSince = performance.now();
  if (loop.name !== shown.loop?.name) byId("answer").hidden = true;
  shown = { loop, info };
  const unread = performance.now() - moveSince < READING_TIME;
  // Pause is always available: a paused loop may still be ramping to a point.
  const unavailable = { resume: loop.live, "go-to-estimate": !loop.value, "set-bounds": !info, approve: unread, reject: unread };
  for (const button of buttons) {
    button.hidden = readOnly;
    button.disabled = !loop.running || Boolean(unavailable[button.dataset.action]);
  }
}

function ask(heading, question, variables) {
  setText(byId("ask-title"), heading);
  setText(byId("ask-text"), question);
  byId("bounds").hidden = byId("bounds").disabled = !variables;
  if (variables) {
    const { variable, low, high } = form.elements;
    variable.replaceChildren(...Object.keys(variables).map((name) => new Option(name, name)));
    variable.onchange = () => ({ low: low.value, high: high.value } = variables[variable.value] ?? {});
    variable.onchange();
  }
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((answer) => (dialog.onclose = () => answer(dialog.returnValue === "yes")));
}

async function press(button) {
  const { loop, info } = shown;
  const { action } = button.dataset;
  const label = button.textContent;
  const question = action === "resume" && loop.state === "tripped" ? LEAVE_TRIP : QUESTIONS[action];
  const variables = action === "set-bounds" ? info.variables : null;
  if (question && !(await ask(`${label}: ${loop.name}`, question, variables))) return;
  const command = { action };
  if (action === "approve" || action === "reject") command.move = loop.move;
  if (variables) {
    const { variable, low, high } = form.elements;
    Object.assign(command, { variable: variable.value, low: low.valueAsNumber, high: high.valueAsNumber });
  }
  showAnswer(`${label}, ${loop.name}: sending…`, "");
  const { ok, error } = await sendCommand(loop.name, command);
  showAnswer(`${label}, ${loop.name}: ${ok ? "accepted" : error}`, ok ? "passing" : "bad");
}

function showAnswer(text, tone) {
  const answer = byId("answer");
  setText(answer, text);
  answer.className = `toast ${tone}`;
  answer.hidden = false;
}

for (const button of buttons) button.onclick = () => press(button);
byId("answer").onclick = byId("answer").onanimationend = () => (byId("answer").hidden = true);
byId("ask-cancel").onclick = () => dialog.close();

// Keeps one loop's charts up to date. Their data has its own request, so a slow link never delays the state.
class LivePlots {
  constructor(root) {
    this.charts = new Plots(root);
  }

  follow({ loop, version, now }, span) {
    if (loop?.name !== this.loop?.name) {
      this.charts.clear();
      this.plots = this.fetched = null;
    }
    const wasRunning = this.loop?.running;
    this.loop = loop;
    if (!loop) return;
    const wanted = `${version} ${span}`;
    if (wanted !== this.fetched) this.fetch(loop.name, span, wanted);
    const movedAPixel = wanted === this.fetched && Math.abs(now - this.now) > (now - (this.plots.start ?? 0)) / 500;
    if (this.plots && (movedAPixel || loop.running !== wasRunning)) this.draw(now);
  }

  async fetch(name, span, wanted) {
    if (this.busy) return;
    this.busy = true;
    const answer = await getPlots(name, span).catch(() => null); // the state's request reports the fault
    setTimeout(() => (this.busy = false), PLOTS_INTERVAL);
    if (!answer || name !== this.loop?.name) return;
    [this.plots, this.fetched] = [answer.plots, wanted];
    this.draw(answer.now);
  }

  draw(now) {
    this.now = now;
    this.charts.show(this.plots, now, this.loop.running);
  }
}

// Asks for the state a few times a second, and shows it.
const STATE_INTERVAL = 250; // milliseconds between requests
const PLOTS_INTERVAL = 400;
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
    setTimeout(resume, busy ? 3 * STATE_INTERVAL : STATE_INTERVAL);
  });
}
