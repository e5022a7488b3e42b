// The buttons. Each sends what `rto ctl` would, and shows the loop's answer.
import { sendCommand } from "./api.js";
import { byId, setText } from "./dom.js";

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

export function showControls(loop, info, readOnly) {
  if (loop.move !== shown.loop?.move) moveSince = performance.now();
  if (loop.name !== shown.loop?.name) byId("answer").hidden = true;
  shown = { loop, info };
  const unread = performance.now() - moveSince < READING_TIME;
  // Pause is always fit: a paused loop may still be walking to a point.
  const unfit = { resume: loop.live, "go-to-estimate": !loop.value, "set-bounds": !info, approve: unread, reject: unread };
  for (const button of buttons) {
    button.hidden = readOnly;
    button.disabled = !loop.running || Boolean(unfit[button.dataset.action]);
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
  tell(`${label}, ${loop.name}: sending…`, "");
  const { ok, error } = await sendCommand(loop.name, command);
  tell(`${label}, ${loop.name}: ${ok ? "accepted" : error}`, ok ? "passing" : "bad");
}

function tell(text, tone) {
  const answer = byId("answer");
  setText(answer, text);
  answer.className = `toast ${tone}`;
  answer.hidden = false;
}

for (const button of buttons) button.onclick = () => press(button);
byId("answer").onclick = byId("answer").onanimationend = () => (byId("answer").hidden = true);
byId("ask-cancel").onclick = () => dialog.close();
