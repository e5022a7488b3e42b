// The charts of a step test. Names stay in the page's headings, since plotly would read them as markup.
const { charts } = JSON.parse(document.getElementById("data").textContent);
const plots = [...document.querySelectorAll(".plot")];
const color = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

function draw(plot) {
  const { times, values, unit, held, spans, marks, final } = charts[plots.indexOf(plot)];
  const line = (name, dash) => ({ color: color(name), width: 1.2, dash });
  const upright = { yref: "paper", y0: 0, y1: 1 };
  const shapes = [
    ...spans.map(([x0, x1]) => (
      { ...upright, type: "rect", x0, x1, fillcolor: color("idle"), line: { width: 0 }, layer: "below" }
    )),
    ...marks.map((x) => ({ ...upright, type: "line", x0: x, x1: x, line: line("warn", "dash") })),
  ];
  if (final !== null) {
    shapes.push({ type: "line", xref: "paper", x0: 0, x1: 1, y0: final, y1: final, line: line("muted", "dot") });
  }
  const trace = {
    x: times,
    y: values,
    mode: "lines",
    line: { color: color("estimate"), width: held ? 1 : 2, shape: held ? "hv" : "linear" },
    hovertemplate: `%{y:.5g} at %{x:.4g} ${unit}<extra></extra>`,
  };
  const axis = { gridcolor: color("grid"), zerolinecolor: color("line"), automargin: true };
  const layout = {
    shapes,
    margin: { l: 56, r: 12, t: 4, b: 26 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: color("font"), size: 11, color: color("muted") },
    xaxis: { ...axis, ticksuffix: ` ${unit}`, rangemode: "tozero", nticks: held ? 12 : 6, tickangle: 0 },
    yaxis: { ...axis, exponentformat: "e", rangemode: held ? "normal" : "tozero" },
  };
  return Plotly.react(plot, [trace], layout, { displayModeBar: false, responsive: true });
}

async function drawAll() {
  for (const plot of plots) {
    await draw(plot);
    await new Promise((resolve) => setTimeout(resolve)); // there may be a hundred: let the page scroll
  }
}

matchMedia("(prefers-color-scheme: dark)").addEventListener("change", drawAll);
drawAll();
