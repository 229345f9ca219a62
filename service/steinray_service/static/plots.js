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

const MARKERS = { "-1": "triangle-down-open", 0: "circle", 1: "triangle-up-open" };
const shortened = (text) => (text.length > 16 ? `${text.slice(0, 15)}…` : text);
const across = (yref, y0, y1, more) => ({ xref: "paper", x0: 0, x1: 1, yref, y0, y1, layer: "below", ...more });

/** An area where x is a quantity, and otherwise a bar for each observation. */
function band(name, x, [low, high], joined, opacity) {
  const common = { type: "scatter", mode: "lines", name, hoverinfo: "skip" };
  const shade = color("accent") + Math.round(255 * opacity).toString(16);
  if (joined) {
    const lower = { ...common, x, y: low, line: { width: 0 } };
    return [lower, { ...lower, y: high, fill: "tonexty", fillcolor: shade }];
  }
  const line = { color: shade, width: Math.min(Math.max(250 / x.length, 1), 10) };
  const y = low.flatMap((end, i) => [end, high[i], null]);
  return [{ ...common, x: x.flatMap((at) => [at, at, null]), y, line }];
}

/** One panel of the route /fit: the data in their bands, over the residuals. */
export function fitted(plot, panel, scale) {
  const named = panel.kind === "category";
  const { joined, median, residuals } = panel;
  const x = named ? panel.x.map((_, i) => i) : panel.x;
  const marker = { color: color("ink"), size: x.length < 200 ? 6 : 3, symbol: panel.censored.map((i) => MARKERS[i]) };
  const points = { type: "scatter", mode: "markers", x, marker, hoverinfo: "x+y" };
  const centre = { color: color("accent"), symbol: "line-ew-open" };
  const line = { color: color("accent"), width: 1.5 };
  const traces = [
    panel.noisy_band && band("new data", x, panel.noisy_band, joined, 0.15),
    panel.band && band("model", x, panel.band, joined, 0.4),
    median && { ...points, name: "median", y: median, mode: joined ? "lines" : "markers", marker: centre, line },
    { ...points, name: "data", y: panel.data },
    residuals && { ...points, name: "residuals", y: residuals, yaxis: "y2" },
  ];
  const tickvals = x.filter((_, i) => i % Math.ceil(x.length / 12) === 0);
  const ticktext = named && tickvals.map((i) => asText(shortened(panel.x[i])));
  const ticks = named ? { tickvals, ticktext, range: [-0.5, x.length - 0.5] } : {};
  const reach = 1.15 * Math.max(3, ...(residuals ?? []).map(Math.abs));
  // A band that falls to zero would stretch a log axis without end, so the data decide its range.
  const logs = panel.data.filter((value) => value > 0).map(Math.log10);
  const room = 0.15 * (Math.max(...logs) - Math.min(...logs)) || 0.5;
  const range = scale === "log" && logs.length ? { range: [Math.min(...logs) - room, Math.max(...logs) + room] } : {};
  const more = {
    xaxis: axis(panel.x_name, { type: panel.kind === "date" ? "date" : "linear", anchor: "y2", ...ticks }),
    yaxis: axis(panel.y_name, { type: scale, domain: [0.31, 1], ...range }),
    yaxis2: axis("residual (sds)", { domain: [0, 0.25], range: [-reach, reach], showgrid: false, nticks: 5 }),
    shapes: [
      across("y2", -2, 2, { type: "rect", fillcolor: color("line"), opacity: 0.6, line: { width: 0 } }),
      across("y2", 0, 0, { type: "line", line: { color: color("edge"), width: 1 } }),
    ],
  };
  Plotly.react(plot, traces.flat().filter(Boolean), layout(more), CONFIG);
}

/** `expected` and `checked` hold [calls, bound]. */
export function bounds(plot, { expected, checked, limit }) {
  const trace = (name, pairs, more) => {
    const [x, y] = [0, 1].map((i) => pairs.map((pair) => pair[i]));
    return { type: "scatter", name, x, y, hoverinfo: "x+y", ...more };
  };
  const ends = [0, Math.max(...[...expected, ...checked].map(([calls]) => calls))].map((calls) => [calls, limit]);
  const traces = [
    trace("expected", expected, { mode: "lines+markers", line: { color: color("accent") } }),
    trace("checked", checked, { mode: "markers", marker: { color: color("ink"), size: 11, symbol: "diamond" } }),
    trace(`limit, ${limit}`, ends, { mode: "lines", line: { color: color("edge"), dash: "dash", width: 1 } }),
  ];
  const legend = { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" };
  const axes = { xaxis: axis("calls"), yaxis: axis("error (posterior sds)", { type: "log", nticks: 4 }) };
  Plotly.react(plot, traces, layout({ ...axes, showlegend: true, legend }), CONFIG);
}
