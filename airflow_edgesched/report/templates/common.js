"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const ROWS = 25;

// Inside Airflow's UI the page follows Airflow's theme, which need not be the system's.
const host = window.frameElement?.ownerDocument;
const system = matchMedia("(prefers-color-scheme: dark)");
const isDark = () => (host ? host.documentElement.classList.contains("dark") : system.matches);
const colours = () =>
  isDark()
    ? { ink: "#e7ebf2", line: "#333d52", before: "#8793a5", after: "#62a8f8", alert: "#f79a54", other: "#b794f4" }
    : { ink: "#1a202c", line: "#dde2ea", before: "#98a3b3", after: "#2673d0", alert: "#d9620f", other: "#805ad5" };
const painters = [];
function repaint() {
  document.documentElement.style.colorScheme = isDark() ? "dark" : "light";
  painters.forEach((paint) => paint());
}
function start() {
  system.addEventListener("change", repaint);
  if (host) new MutationObserver(repaint).observe(host.documentElement, { attributeFilter: ["class"] });
  repaint();
  document.body.dataset.ready = "true";
}

// The frame may not navigate Airflow's window, but a link in Airflow's own document may.
function visit(path, inNewTab = false) {
  const link = (host ?? document).createElement("a");
  Object.assign(link, { href: path, target: inNewTab ? "_blank" : "" });
  link.click();
}
function follow(event) {
  const link = event.target.closest("a[href]");
  if (link && host && event.button < 2) {
    event.preventDefault();
    visit(link.href, event.ctrlKey || event.metaKey || event.shiftKey || event.button === 1);
  }
}
document.addEventListener("click", follow);
document.addEventListener("auxclick", follow);

function clock(seconds) {
  if (seconds < 99.5) return `${seconds.toFixed(seconds >= 0.05 && seconds < 9.95 ? 1 : 0)} s`;
  const both = (count, large, small) => `${Math.floor(count / 60)} ${large}${count % 60 ? ` ${count % 60} ${small}` : ""}`;
  return Math.round(seconds) < 3600 ? both(Math.round(seconds), "min", "s") : both(Math.round(seconds / 60), "h", "min");
}
const unitFor = (seconds) => (seconds > 10800 ? [3600, "hours"] : seconds > 300 ? [60, "minutes"] : [1, "seconds"]);
const largest = (values) => values.reduce((a, b) => Math.max(a, b), 0);
const utc = (epoch) => new Date(epoch * 1000).toISOString().slice(0, 19);
// The chart library reads some HTML in its labels, and names come from users.
const plain = (text) => text.replace(/[&<>]/g, (c) => `&#${c.charCodeAt(0)};`);
// Long names mostly differ at their ends.
const label = (name) => plain(name.length > 46 ? `${name.slice(0, 12)}…${name.slice(-33)}` : name);

function draw(id, traces, layout) {
  const { ink, line } = colours();
  const axis = { gridcolor: line, zerolinecolor: line, automargin: true };
  const full = {
    height: 270, paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)", showlegend: true,
    font: { color: ink, family: "system-ui, sans-serif", size: 12 }, margin: { l: 10, r: 14, t: 30, b: 10 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" }, hovermode: "closest", ...layout,
    xaxis: { ...axis, ...layout.xaxis }, yaxis: { ...axis, ...layout.yaxis },
  };
  byId(id).style.height = `${full.height}px`;
  return Plotly.react(id, traces, full, { responsive: true, displaylogo: false, modeBarButtons: [["zoomIn2d", "zoomOut2d", "resetScale2d"]] });
}

function drawRuns(runs, since, title) {
  const { before, after, alert, ink } = colours();
  const [unit, name] = unitFor(largest(runs.map((run) => run[1])));
  const kinds = [
    ["as written", before, (run) => !run[2] && run[3] === "author"],
    ["with plans", after, (run) => !run[2] && run[3] === "plan"],
    ["under a cap, without its plans", colours().other, (run) => !run[2] && run[3] === "other"],
    ["failed", alert, (run) => run[2]],
  ];
  const traces = kinds.map(([kind, color, test]) => {
    const own = runs.filter(test);
    return {
      name: kind, mode: "markers", marker: { color, size: 9 }, hoverinfo: "x+text",
      x: own.map((run) => utc(run[0])), y: own.map((run) => run[1] / unit), text: own.map((run) => clock(run[1])),
    };
  });
  const times = runs.map((run) => run[0]), last = largest(times), first = times.reduce((a, b) => Math.min(a, b), last);
  const margin = Math.max((last - first) / 20, last > first ? 30 : 3600);
  const at = since && { x0: utc(since), x1: utc(since), y0: 0, y1: 1, yref: "paper" };
  draw("runs", traces, {
    xaxis: { type: "date", range: [utc(first - margin), utc(last + margin)], title: { text: "when the run was due, UTC" } },
    yaxis: { range: [0, (1.15 * largest(runs.map((run) => run[1]))) / unit], title: { text: `${title}, ${name}` } },
    shapes: at ? [{ type: "line", line: { color: ink, dash: "dot", width: 1 }, ...at }] : [],
    annotations: at ? [{ x: at.x0, y: 1, yref: "paper", yanchor: "bottom", text: "plan begins", showarrow: false }] : [],
  });
}

// Each series is {name, color, width, offset, bars: [[row, start, end]]}.
function drawBars(id, names, series, end) {
  const [unit, name] = unitFor(end);
  const traces = series.filter((own) => own.bars.length).map((own) => ({
    type: "bar", orientation: "h", name: own.name, marker: { color: own.color, line: { color: own.color, width: 1 } },
    width: own.width ?? 0.6, offset: own.offset ?? -0.3, hoverinfo: "text", textposition: "none",
    y: own.bars.map((bar) => bar[0]), base: own.bars.map((bar) => bar[1] / unit),
    x: own.bars.map((bar) => (bar[2] - bar[1]) / unit),
    hovertext: own.bars.map((bar) => `${plain(names[bar[0]])}<br>${own.name}: ${clock(bar[1])} to ${clock(bar[2])}`),
  }));
  return draw(id, traces, {
    barmode: "overlay", height: 90 + 21 * Math.max(names.length, 2),
    xaxis: { range: [0, (1.02 * end) / unit], title: { text: `${name} after the run was due` } },
    yaxis: { range: [Math.max(names.length, 2) - 0.4, -0.6], tickvals: names.map((_, row) => row), ticktext: names.map((name) => `${label(name)} `), showgrid: false, zeroline: false },
  });
}

const and = (names) => new Intl.ListFormat("en-GB").format(names);
function longestWait(steps) {
  const [wait] = steps.filter((step) => step.limit).sort((a, b) => b.end - b.start - (a.end - a.start));
  if (!wait) return "";
  const limit = wait.limit.startsWith("worker slots") ? `the ${wait.limit}` : `pool ${wait.limit}`;
  return ` ${wait.task} waited ${clock(wait.end - wait.start)} for ${limit}, which ${and(wait.rivals)} held.`;
}

function drawChain(dag) {
  const { after, alert, other, before } = colours(), steps = dag.explained.steps;
  const nameOf = (step) => (step.dag === dag.id ? step.task : step.task ? `${step.dag}.${step.task}` : step.dag);
  const total = (test) => clock(steps.filter(test).reduce((sum, step) => sum + step.end - step.start, 0));
  const own = (kind) => (step) => step.dag === dag.id && step.kind === kind;
  const theirs = (step) => step.dag !== dag.id;
  const ofKind = (kind) => (step) => step.kind === kind;
  const parts = [
    [own("work"), "of its own work"], [(step) => theirs(step) && step.kind === "work", "of work in other DAGs"],
    [ofKind("slot"), "of waiting for a slot (here or upstream)"], [ofKind("wait"), "of waiting for data, another DAG or a retry"],
    [ofKind("scheduler"), "of Airflow's own delays"],
  ].filter(([test]) => steps.some(test)).map(([test, what]) => `${total(test)} ${what}`);
  byId("chain-text").textContent =
    `${dag.explained.run_id} took ${clock(dag.explained.seconds)}. It has ${and(parts)}.${longestWait(steps)}`;
  const names = [...new Set(steps.map(nameOf))];
  const bars = (test) => steps.filter(test).map((step) => [names.indexOf(nameOf(step)), step.start, step.end]);
  drawBars("chain", names, [
    { name: "work", color: after, bars: bars(own("work")) },
    { name: "work in another DAG", color: other, bars: bars((step) => theirs(step) && step.kind === "work") },
    { name: "waiting for a slot", color: alert, bars: bars((step) => step.kind === "slot") },
    { name: "other waits", color: before, bars: bars((step) => step.kind === "wait") },
    { name: "Airflow's delays", color: before, width: 0.15, offset: -0.075, bars: bars(ofKind("scheduler")) },
  ], steps.at(-1)?.end ?? 1);
}

