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

export function paint(canvas, plot, { traces, whiskers }) {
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
