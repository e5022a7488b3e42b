// The two views: every loop as a card, and one loop in full. Both show a Glance (glance.py).
import { byId, element, setText, showEach } from "./dom.js";

const words = (...parts) => parts.filter(Boolean).join(" ");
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

export function showLoops(loops) {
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

export function showLoop(loop) {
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
  const truly = (value) => value && `true optimum ${value}`;
  const many = loop.x.length > 5;
  const x = loop.x.map(({ name, value, unit, spread, truth }) => [name, value, unit, phrases(spread, !many && truly(truth))]);
  showFigures(byId("estimate"), [["Objective", loop.value || "–", "", phrases(loop.spread, !many && truly(loop.truth))], ...x]);
  byId("estimate").classList.toggle("many", many);
  showFigures(byId("progress"), [
    ["Gain over start", loop.gain_share || loop.gain || "–", "", loop.gain_share && loop.gain],
    ["Evaluations", loop.evaluations || "–", "", loop.rate],
    ...(loop.error ? [["Tracking error", loop.error, "", "of range"]] : []),
  ]);
  byId("proposal").hidden = loop.move === null;
  setText(byId("move"), loop.proposal.map(({ name, value, unit }) => words(name, "=", value, unit)).join(",  "));
}
