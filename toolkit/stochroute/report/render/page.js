// Draws each <figure> from the JSON inside it (see plotly_json.py), and works its slider or menu.
"use strict";

// Plotly makes an element for every piece of a broken line, which is too slow for a city's roads.
// A path shape is one element however many links it has. The trace remains as its legend entry.
function roadShape(trace, { metres, start }) {
  const bits = atob(trace.links);
  let path = "";
  for (let link = 0; link + 1 < start.length; link++) {
    if (!(bits.charCodeAt(link >> 3) & (128 >> (link & 7)))) continue;
    for (let i = start[link]; i < start[link + 1]; i++) {
      path += `${i === start[link] ? "M" : "L"}${metres[2 * i] / 1000},${metres[2 * i + 1] / 1000}`;
    }
  }
  return { type: "path", path, line: trace.line, layer: "below" };
}

function setUp(figure) {
  const chart = JSON.parse(figure.querySelector("script").textContent);
  const plot = figure.querySelector(".plot");
  const control = figure.querySelector("input, select");
  const config = {
    responsive: true,
    scrollZoom: Boolean(chart.roads),
    doubleClick: "reset",
    displaylogo: false,
    modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d", "toImage"]],
  };

  function draw() {
    const frame = control ? chart.frames[control.value] : { traces: [] };
    const traces = [...chart.traces, ...frame.traces];
    const shapes = traces
      .filter((trace) => trace.links)
      .map((trace) => (trace.shape ??= roadShape(trace, chart.roads)))
      .filter((shape) => shape.path);
    const sliding = control?.type === "range";
    if (sliding) figure.querySelector("output").textContent = frame.label;
    // A slider keeps the reader's zoom. A menu moves to other data, and so starts afresh.
    const base = sliding && plot.layout ? plot.layout : structuredClone(chart.layout);
    return Plotly.react(plot, traces, { ...base, shapes, showlegend: true }, config);
  }

  control?.addEventListener("input", draw);
  // Roads are shapes, which a click on the legend cannot hide.
  return draw().then(() => plot.on("plotly_legendclick", (e) => !e.data[e.curveNumber].links));
}

Promise.all([...document.querySelectorAll("figure")].map(setUp)).then(() => {
  document.body.dataset.ready = "true";
});
