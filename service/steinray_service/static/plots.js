// All that touches plotly. It is large, so only a job's page loads it.

import { h } from "./dom.js";

const MOST_POINTS = 2000;
const CONFIG = { responsive: true, displayModeBar: false, showTips: false };
let loading = null;

export function loadPlotly() {
  loading ??= new Promise((resolve, reject) => {
    const error = () => {
      loading = null;
      reject(new Error("The plotting library could not be loaded. Reload the page."));
    };
    document.head.append(h("script", { src: "static/plotly.js", load: resolve, error }));
  });
  return loading;
}

export const discard = (...plots) => plots.forEach((plot) => window.Plotly?.purge(plot));

/** plotly reads tags and entities in a label, links among them. */
const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

const color = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

const axis = (label, more) => ({
  title: { text: asText(label), standoff: 8 },
  type: "linear",
  automargin: true,
  zeroline: false,
  showline: true,
  exponentformat: "e", // the default writes 5e-6 as 5μ
  gridcolor: color("line"),
  linecolor: color("edge"),
  ...more,
});

const layout = (more) => ({
  margin: { l: 48, r: 12, t: 8, b: 40 },
  font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: color("muted") },
  paper_bgcolor: color("card"),
  plot_bgcolor: color("card"),
  showlegend: false,
  // Under a finger, a drag has to scroll the page.
  dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  ...more,
});

function dots(name, { x, y }, marker) {
  const stride = Math.max(x.length / MOST_POINTS, 1);
  const few = (values) =>
    Array.from({ length: Math.min(x.length, MOST_POINTS) }, (_, i) => values[Math.floor(i * stride)]);
  return { type: "scatter", mode: "markers", name, x: few(x), y: few(y), marker, hoverinfo: "x+y" };
}

export function scatter(plot, xLabel, yLabel, particles, draws) {
  const traces = [dots("particles", particles, { color: color("accent"), size: 6, opacity: 0.85 })];
  if (draws) traces.unshift(dots("draws", draws, { color: color("edge"), size: 4, opacity: 0.35 }));
  const legend = { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom", itemsizing: "constant" };
  // A zoom lasts while the particles move, until another pair is chosen.
  const uirevision = JSON.stringify([xLabel, yLabel]);
  const more = { xaxis: axis(xLabel), yaxis: axis(yLabel), showlegend: Boolean(draws), legend, uirevision };
  Plotly.react(plot, traces, layout(more), CONFIG);
}

export function histogram(plot, label, values) {
  const nbinsx = Math.min(Math.ceil(2 * Math.sqrt(values.length)), 60);
  const marker = { color: color("accent"), opacity: 0.8 };
  const trace = { type: "histogram", x: values, nbinsx, histnorm: "probability density", marker, hoverinfo: "x" };
  const axes = {
    xaxis: axis(label, { showgrid: false, nticks: 4, tickangle: 0 }),
    yaxis: axis("density", { nticks: 4 }),
  };
  Plotly.react(plot, [trace], layout({ ...axes, bargap: 0.06, dragmode: false }), CONFIG);
}
