// A loop's charts, for the dashboard and the report. The report embeds this file, so it imports nothing.

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// From a loop's numbers (plots.py) to plotly figures. Plotly reads tags in text, so no name ever reaches it.
const MAP_READINGS = 200;
const PLOTTED_CONDITIONS = 12;

const known = (values) => (values ?? []).filter((value) => value !== null && value !== undefined);
const last = (values) => (values ?? []).slice(-1);
const dotSize = ({ length }) => (length < 100 ? 5.5 : length < 1000 ? 4 : 2.5);
const line = (name, x, y, style) => ({ name, x, y, mode: "lines", line: { width: 2, ...style } });
const marks = (name, x, y, marker) => ({ name, x, y, mode: "markers", marker });
const area = (x, y, fillcolor) => ({ x, y, fillcolor, mode: "none", fill: "toself", hoverinfo: "skip" });

// `paint` draws these. Plotly gets a line that nobody sees, so that the pointer can still read each one.
const dots = (name, x, y, color, size) => ({ ...line(name, x ?? [], y ?? [], { width: 0 }), meta: { color, size } });

function padded(values, share = 0.07) {
  if (!values.length) return [0, 1];
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const pad = (high - low) * share || Math.abs(high) * 0.05 || 1;
  return [low - pad, high + pad];
}

// A distant reading can be worse by orders of magnitude, and would flatten the rest. Tukey's fences leave it out.
function withoutOutliers(values) {
  const sorted = known(values).sort((a, b) => a - b);
  const [low, high] = [0.25, 0.75].map((share) => sorted[Math.round(share * (sorted.length - 1))]);
  return sorted.filter((value) => value >= low - 1.5 * (high - low) && value <= high + 1.5 * (high - low));
}

// `view` holds `plots`, `now`, `live`, the `colors`, and `at`, which puts seconds on a time axis.
class OverTime {
  constructor(view) {
    Object.assign(this, view);
    this.start = Math.min(view.plots.start ?? view.now - 60, view.now - 1);
    this.traces = [];
  }

  // A value holds until the next one, and the newest until now, if it is live.
  held(name, table, column, style) {
    if (!table?.[column]) return [];
    const times = this.live ? [...table.time, this.now] : table.time;
    const values = this.live ? [...table[column], ...last(table[column])] : table[column];
    this.traces.push(line(name, times.map(this.at), values, { shape: "hv", ...style }));
    return known(values);
  }

  tracked(column) {
    const { plots, colors } = this;
    this.readings(column);
    return [
      ...this.held("true optimum", plots.truths, column, { color: colors.truth, width: 3 }),
      ...this.held("estimate", plots.estimates, column, { color: colors.estimate, width: 1.7 }),
    ];
  }

  readings(column) {
    const { readings } = this.plots;
    const size = dotSize(readings.time);
    this.traces.push(dots("reading", readings.time.map(this.at), readings[column], this.colors.reading, size));
  }

  level(name, value, color, dash = "dash") {
    if (value === null || value === undefined) return [];
    this.traces.push(line(name, [this.start, this.now].map(this.at), [value, value], { color, dash, width: 1.2 }));
    return [value];
  }

  figure(range, yaxis = {}) {
    const [low, high] = yaxis.type === "log" ? range.map((power) => 10 ** power) : range;
    const spells = this.plots.spells
      .map(([start, end]) => [Math.max(start, this.start), end ?? this.now])
      .filter(([start, end]) => end > start);
    const shade = area(
      spells.flatMap(([start, end]) => [...[start, start, end, end].map(this.at), null]),
      spells.flatMap(() => [low, high, high, low, null]),
      this.colors.idle,
    );
    const margin = (this.now - this.start) * 0.01;
    const xaxis = { type: "date", range: [this.start - margin, this.now + margin].map(this.at), showgrid: false };
    return { traces: [shade, ...this.traces], xaxis, yaxis: { range, ...yaxis } };
  }
}

function objectiveFigure(view) {
  const chart = new OverTime(view);
  const { plots, colors } = view;
  const range = padded([...chart.tracked("value"), ...withoutOutliers(plots.readings.value)]);
  const floor = plots.failures.map(() => range[0] + 0.02 * (range[1] - range[0]));
  const failed = dots("failed", plots.failures.map(view.at), floor, colors.bad, 5);
  chart.traces.push({ ...failed, hoverinfo: "x+name" });
  return chart.figure(range);
}

function variableFigure(view, name, variable) {
  const chart = new OverTime(view);
  const bounds = [variable?.low, variable?.high].flatMap((bound) => chart.level("bound", bound, view.colors.muted));
  const values = chart.tracked(`x.${name}`);
  return chart.figure(padded([...bounds, ...values, ...known(view.plots.readings[`x.${name}`])]));
}

function limitFigure(view, name, limit) {
  const chart = new OverTime(view);
  const { plots, colors } = view;
  const [lows, highs] = ["min", "max"].map((end) => plots.readings[`${end}.${name}`] ?? []);
  // A dot stands for many readings when they come fast; its whisker keeps their extremes in sight.
  const whiskers = { x: plots.readings.time.map(view.at), lows, highs, color: colors.faint };
  chart.readings(`out.${name}`);
  const levels = [
    ...[limit.min, limit.max].flatMap((value) => chart.level("limit", value, colors.warn)),
    ...[limit.trip_min, limit.trip_max].flatMap((value) => chart.level("hard limit", value, colors.bad, "solid")),
  ];
  return { ...chart.figure(padded([...levels, ...known(lows), ...known(highs)])), whiskers };
}

function conditionFigure(view, name) {
  const chart = new OverTime(view);
  const values = chart.held("condition", view.plots.readings, `out.${name}`, { color: view.colors.muted, width: 1.5 });
  return chart.figure(padded(values, 0.12));
}

function errorFigure(view) {
  const chart = new OverTime(view);
  const { time, error } = view.plots.errors;
  const percent = error?.map((share) => (share === null ? null : Math.max(100 * share, 1e-6)));
  const powers = chart.held("error", { time, percent }, "percent", { color: view.colors.estimate, width: 1.4 }).map(Math.log10);
  const range = powers.length ? [Math.floor(Math.min(...powers)) - 0.1, Math.ceil(Math.max(...powers)) + 0.1] : [-2, 2];
  const dtick = Math.ceil((range[1] - range[0]) / 6);
  return chart.figure(range, { type: "log", dtick, tickformat: "~g", ticksuffix: "%" });
}

// With no `up` variable, the objective takes its place, and the colony sits along the bottom.
function mapFigure(view, across, up) {
  const { plots, colors, wholeMap, layers } = view;
  const [x, y] = [`x.${across}`, up === undefined ? "value" : `x.${up}`];
  const { readings, estimates, truths, info } = plots;
  const ends = (name, column) => {
    const variable = info?.variables[name];
    return known([variable?.low, variable?.high, ...last(estimates[column]), ...last(truths?.[column]), ...(readings[column] ?? [])]);
  };
  const objective = () => [
    ...withoutOutliers(readings.value).slice(layers ? -1 : 0),
    ...known([...last(estimates.value), ...last(truths?.value)]),
    ...(layers?.objectiveValues(plots, across) ?? []),
  ];
  const [xRange, yRange] = [padded(ends(across, x), 0.03), up === undefined ? padded(objective()) : padded(ends(up, y), 0.045)];
  const floor = yRange[0] + 0.04 * (yRange[1] - yRange[0]);
  const places = (points) => [points.map((p) => p[across]), points.map((p) => (up === undefined ? floor : p[up]))];
  const newest = (values) => values?.slice(wholeMap ? 0 : -MAP_READINGS);
  const { ants, spots } = plots.colony ?? { ants: [], spots: [] };
  const sizes = spots.map((spot) => 9 + 19 * Math.min(1, Math.max(0, spot.strength)));
  const model = layers?.traces(view, across, up, yRange) ?? [];
  const size = dotSize(newest(readings.time));
  // A model is of the present conditions, and the objective of older readings and estimates is not.
  const shown = (values) => (layers && up === undefined ? last(values) : (newest(values) ?? []));
  const trail = model.length
    ? [marks("reading", shown(readings[x]), shown(readings[y]), { color: colors.text, opacity: 0.45, size })]
    : [
        dots("reading", newest(readings[x]), newest(readings[y]), colors.reading, size + 1),
        { ...line("path", estimates[x] ?? [], estimates[y] ?? [], { color: colors.estimate, width: 1.3 }), opacity: 0.6 },
      ];
  const traces = [
    ...model,
    marks("spot", ...places(spots.map((spot) => spot.x)), { color: colors.spot, size: sizes, opacity: 1, line: { width: 0 } }),
    ...trail,
    marks("ant", ...places(ants), { color: colors.ant, size: 8, symbol: "triangle-up" }),
    marks("true optimum", last(truths?.[x]), last(truths?.[y]), { color: colors.truth, size: 19, symbol: "circle-open", line: { width: 2.5 } }),
    marks("estimate", last(estimates[x]), last(estimates[y]), { color: colors.estimate, size: 11, line: { color: colors.card, width: 1.5 } }),
    marks("setpoints", ...places(model.length && plots.position ? [plots.position] : []), { color: colors.text, size: 15, symbol: "square-open", line: { width: 1.5 } }),
    marks("proposed", ...places(plots.proposed ? [plots.proposed] : []), { color: colors.text, size: 10, symbol: "x" }),
  ];
  const showgrid = !(model.length && up !== undefined);
  return { traces, xaxis: { range: xRange, showgrid }, yaxis: { range: yRange, showgrid } };
}

// Paints readings on a canvas under the plot. As SVG markers they would take most of each frame.
function paintDots(pen, { xaxis, yaxis }, { x, y, meta }) {
  pen.fillStyle = meta.color;
  y.forEach((value, row) => {
    if (value === null || x[row] === null) return;
    pen.beginPath();
    pen.arc(xaxis.d2p(x[row]), yaxis.d2p(value), meta.size / 2, 0, 2 * Math.PI);
    pen.fill();
  });
}

// All in one path, so that they do not darken where they overlap.
function paintWhiskers(pen, { xaxis, yaxis }, { x, lows, highs, color }) {
  pen.beginPath();
  lows.forEach((low, row) => {
    if (low === null) return;
    pen.moveTo(xaxis.d2p(x[row]), yaxis.d2p(low));
    pen.lineTo(xaxis.d2p(x[row]), yaxis.d2p(highs[row]));
  });
  Object.assign(pen, { strokeStyle: color, lineWidth: 1.5 });
  pen.stroke();
}

function paint(canvas, plot, { traces, whiskers }) {
  const layout = plot._fullLayout;
  const { l, r, t, b } = layout.margin;
  const [width, height] = [layout.width - l - r, layout.height - t - b];
  canvas.style.cssText = `left: ${l}px; top: ${t}px; width: ${width}px; height: ${height}px`;
  [canvas.width, canvas.height] = [width, height].map((length) => Math.max(1, length * devicePixelRatio));
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  if (whiskers) paintWhiskers(pen, layout, whiskers);
  for (const trace of traces) if (trace.meta) paintDots(pen, layout, trace);
}

// One chart in its card, and the queue that draws charts without making the page stutter.
const CONFIG = { displayModeBar: false, showTips: false, doubleClick: false, showAxisRangeEntryBoxes: false };
const TOUCH = matchMedia("(pointer: coarse)").matches; // there a drag must scroll the page
const queue = new Set();
let drawing = false;
let pressed = null;

addEventListener("pointerup", () => (pressed = null));
addEventListener("pointercancel", () => (pressed = null));

// One chart a frame, and after each a rest as long as its work, so a slow machine draws less often.
async function drawQueued() {
  if (drawing) return;
  drawing = true;
  for (const chart of queue) {
    await new Promise(requestAnimationFrame);
    queue.delete(chart);
    const began = performance.now();
    await chart.draw().catch(reportError);
    await new Promise((resume) => setTimeout(resume, performance.now() - began));
  }
  drawing = false;
}

class Chart {
  // A lazy chart is drawn only while it is on or near the screen.
  constructor(kind, heading, figureOf, lazy) {
    this.figureOf = figureOf;
    this.plot = element("div", "plot");
    this.canvas = element("canvas");
    this.reset = element("button", "small", "Reset zoom");
    this.reset.onclick = () => this.zoomTo(null);
    this.reset.hidden = true;
    const layers = element("div", "layers", this.canvas, this.plot);
    this.card = element("section", `card chart ${kind}`, element("header", "", ...heading, this.reset), layers);
    this.plot.addEventListener("pointerdown", () => (pressed = this));
    this.near = !lazy;
    const onCrossing = (entries) => {
      this.near = !lazy || entries.at(-1).isIntersecting;
      this.refresh();
    };
    this.observers = [new IntersectionObserver(onCrossing, { rootMargin: "80px" }), new ResizeObserver(() => this.refresh())];
    for (const observer of this.observers) observer.observe(this.plot);
  }

  show(view) {
    this.view = view;
    this.refresh();
  }

  refresh() {
    if (!this.view || !this.near) return;
    queue.add(this);
    drawQueued();
  }

  zoomTo(zoom) {
    this.zoom = zoom;
    this.reset.hidden = !zoom;
    this.refresh();
  }

  async draw() {
    if (!this.view || pressed === this || !this.plot.clientWidth) return;
    const { colors } = this.view;
    const figure = this.figureOf(this.view);
    const { traces, xaxis, yaxis } = figure;
    const [width, height] = [this.plot.clientWidth, this.plot.clientHeight];
    // Unless labels may overflow, plotly measures each one at every draw, and keeps the measurements.
    const axis = { type: "linear", gridcolor: colors.grid, zeroline: false, ticks: "", exponentformat: "e", ticklabeloverflow: "allow" };
    const layout = {
      width,
      height,
      margin: { l: 52, r: 24, t: 7, b: 36, pad: 4, autoexpand: false },
      font: { family: colors.font, size: 11, color: colors.muted },
      hoverlabel: { bgcolor: colors.card, bordercolor: colors.line, font: { color: colors.text } },
      paper_bgcolor: "rgba(0,0,0,0)",
      plot_bgcolor: "rgba(0,0,0,0)",
      showlegend: false,
      dragmode: TOUCH ? false : "zoom",
      xaxis: { ...axis, nticks: Math.max(3, Math.floor(width / 85)), tickangle: 0, ...xaxis, ...this.zoom?.x },
      yaxis: { ...axis, nticks: Math.floor(height / 30), ...yaxis, ...this.zoom?.y },
    };
    const first = !this.plot.on;
    await Plotly.react(this.plot, traces, layout, CONFIG);
    if (!this.view) return; // removed meanwhile
    paint(this.canvas, this.plot, figure);
    if (!first) return;
    this.plot.on("plotly_relayout", () => {
      const [x, y] = [this.plot.layout.xaxis, this.plot.layout.yaxis].map(({ range }) => ({ range: [...range] }));
      this.zoomTo({ x, y });
    });
    this.plot.on("plotly_doubleclick", () => this.zoomTo(null));
  }

  remove() {
    this.view = null;
    for (const observer of this.observers) observer.disconnect();
    Plotly.purge(this.plot);
    this.card.remove();
  }
}

// All of one loop's charts, for the dashboard and the report.
const COLORS = "estimate truth reading faint ant spot idle warn bad text muted grid line card font better worse past band".split(" ");
const LABELS = { truth: "true optimum", hard: "hard limit", idle: "not tracking", optimum: "estimate" };

const title = (text, note = "") => element("h3", "", text, element("span", "note", note));
const keys = (...kinds) =>
  element("div", "keys", ...kinds.filter(Boolean).map((kind) => element("span", `key ${kind}`, LABELS[kind] ?? kind)));

function variableNames({ info, estimates }) {
  if (info) return Object.keys(info.variables);
  return Object.keys(estimates).flatMap((column) => (column.startsWith("x.") ? [column.slice(2)] : []));
}

function themeColors() {
  const style = getComputedStyle(document.documentElement);
  return Object.fromEntries(COLORS.map((name) => [name, style.getPropertyValue(`--${name}`).trim()]));
}

export class Plots {
  // A report shows UTC and draws every chart; the dashboard shows local time.
  // `layers` draws a loop's model under its map; see model.js.
  constructor(root, { report = false, layers = null } = {}) {
    this.layers = layers;
    this.root = root;
    this.report = report;
    this.charts = [];
    this.colors = themeColors();
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
      this.colors = themeColors();
      if (this.view) this.show(this.view.plots, this.view.now, this.view.live);
    });
  }

  show(plots, now, live) {
    const shape = JSON.stringify([variableNames(plots), plots.info, !plots.truths, !plots.colony, !plots.model]);
    if (shape !== this.shape) this.build(plots);
    this.shape = shape;
    const at = (seconds) => (this.report ? new Date(seconds * 1000).toISOString().slice(0, -1) : seconds * 1000);
    this.view = { plots, now, live, at, colors: this.colors, wholeMap: this.report, layers: plots.model && this.layers };
    this.root.classList.toggle("has-proposal", Boolean(plots.proposed));
    this.root.classList.toggle("has-model", Boolean(this.view.layers));
    this.root.classList.toggle("has-failures", plots.failures.length > 0);
    this.root.classList.toggle("has-spells", plots.spells.some(([, end]) => (end ?? now) > plots.start + 1));
    for (const chart of this.charts) chart.show(this.view);
  }

  clear() {
    for (const chart of this.charts.splice(0)) chart.remove();
    this.root.replaceChildren();
    this.shape = this.view = null;
  }

  build(plots) {
    this.clear();
    const { info } = plots;
    const names = variableNames(plots);
    const truth = plots.truths && "truth";
    const legend = keys("estimate", truth, "reading", "failed", "idle");
    const top = [this.add("objective", [title("Objective", info?.goal), legend], objectiveFigure)];
    if (names.length) top.push(this.addMap(plots, names));
    const rest = Object.entries(info?.limits ?? {}).map(([name, limit]) => {
      const [soft, hard] = [limit.min ?? limit.max, limit.trip_min ?? limit.trip_max].map((level) => level !== null);
      const heading = [title(name), keys(soft && "limit", hard && "hard")];
      return this.add("limited", heading, (view) => limitFigure(view, name, limit));
    });
    if (truth) rest.push(this.add("error", [title("Tracking error", "distance, % of range")], errorFigure));
    const variables = names.map((name) => {
      const variable = info?.variables[name];
      const heading = [title(name, variable?.unit ?? ""), keys(variable && "bounds")];
      return this.add("variable", heading, (view) => variableFigure(view, name, variable));
    });
    // Limits matter more than the twentieth variable.
    const small = names.length > 4 ? [...rest, ...variables] : [...variables, ...rest];
    const conditions = [...(info?.disturbances ?? []), ...(info?.parameters ?? [])].slice(0, PLOTTED_CONDITIONS).map((name) => {
      const heading = [title(name, info.parameters.includes(name) ? "parameter" : "disturbance")];
      return this.add("condition", heading, (view) => conditionFigure(view, name));
    });
    const rows = [small, conditions].filter((row) => row.length).map((row) => element("div", "tiles", ...row));
    this.root.append(element("div", "top", ...top), ...rows);
  }

  addMap(plots, names) {
    const layers = plots.model && this.layers;
    const [across, up] = ["Across", "Up"].map((label, index) => {
      const choices = layers && index ? [...names, "objective"] : names;
      const select = element("select", "", ...choices.map((name) => new Option(name)));
      select.ariaLabel = label;
      select.selectedIndex = index;
      return select;
    });
    const pair = names.length > (layers ? 1 : 2) ? [element("div", "pair", across, "across,", up, "up")] : [];
    const note = pair.length ? "" : `${names[0]} across, ${names[1] ?? "objective"} up`;
    const legend = keys(plots.colony && "ant", plots.colony && "spot", layers && "optimum", layers && "setpoints", "proposed");
    legend.append(...(layers?.keys(plots) ?? []));
    const caption = element("p", "note caption");
    const figureOf = (view) => {
      const chosen = [names[across.selectedIndex], names[up.selectedIndex]];
      caption.textContent = view.layers?.caption(view.plots, ...chosen) ?? "";
      return mapFigure(view, ...chosen);
    };
    const card = this.add("map", [title(layers ? "Model" : "Map", note), ...pair, legend], figureOf);
    card.append(caption);
    const chart = this.charts.at(-1);
    across.onchange = up.onchange = () => chart.zoomTo(null);
    return card;
  }

  add(kind, heading, figureOf) {
    this.charts.push(new Chart(kind, heading, figureOf, !this.report));
    return this.charts.at(-1).card;
  }
}
