// Fills a list, and draws what is chosen in it. A section with nothing to choose is hidden.
function chooser(id, section, names, paint) {
  const select = byId(id);
  if (!select) return;
  byId(section).hidden = !names.length;
  if (!names.length) return;
  select.append(...names.map((name) => new Option(name)));
  painters.push(() => paint(select.selectedIndex));
  select.addEventListener("change", painters.at(-1));
}

// One point a day. History that spans less than three days shows every run.
function dailyMeans(dags) {
  const runs = dags.flatMap((dag) => dag.runs), days = new Map();
  const origin = data.grid.start, dayOf = (run) => Math.floor((run[0] - origin) / 86400);
  if (new Set(runs.map(dayOf)).size < 3) return [runs, "run time"];
  for (const run of runs.filter((run) => !run[2])) {
    const key = `${dayOf(run)} ${run[3]}`;
    days.set(key, [...(days.get(key) ?? []), run]);
  }
  const mean = (own, at) => own.reduce((sum, run) => sum + run[at], 0) / own.length;
  return [[...days.values()].map((own) => [mean(own, 0), mean(own, 1), false, own[0][3]]), "mean run time"];
}

function drawLoad({ size, rows }) {
  const { before, after, ink } = colours(), { start, step } = data.grid;
  const busy = rows[0].map((_, at) => rows.some((row) => row[at] > 0));
  const [first, last] = [Math.max(busy.indexOf(true) - 1, 0), busy.lastIndexOf(true) + 2];
  const x = rows[0].map((_, at) => utc(start + at * step)).slice(first, last);
  const format = step < 60 ? "%H:%M:%S" : "%H:%M";
  [["used", "slots in use"], ["waiting", "tasks waiting"]].forEach(([id, text], pair) => {
    const line = (name, color, row) => ({ name, x, y: row.slice(first, last), mode: "lines", line: { color, shape: "hv" } });
    const full = { type: "line", xref: "paper", x0: 0, x1: 1, y0: size, y1: size, line: { color: ink, dash: "dot", width: 1 } };
    const lines = [{ ...line("as written", before, rows[2 * pair]), fill: "tozeroy" }, line("as planned", after, rows[2 * pair + 1])];
    draw(id, lines.slice(0, 1 + data.planned), {
      hovermode: "x unified", shapes: !pair && size < 3 * largest(rows[0]) ? [full] : [],
      xaxis: { type: "date", tickformat: format, hoverformat: format, title: { text: "time of day, UTC" } },
      yaxis: { rangemode: "tozero", title: { text } },
    });
  });
}

function drawCurve({ name, today, sizes, before, after }) {
  const colour = colours(), [unit, unitName] = unitFor(largest(before));
  const line = (title, color, means) => ({
    name: title, x: sizes, y: means.map((mean) => mean / unit), text: means.map(clock), hoverinfo: "x+text+name",
    mode: "lines+markers", line: { color },
  });
  const at = { x0: today, x1: today, y0: 0, y1: 1, yref: "paper" };
  draw("curve", [line("as written", colour.before, before), line("as planned", colour.after, after)].slice(0, 1 + data.planned), {
    xaxis: { tickvals: sizes, title: { text: `slots of ${plain(name)}` } },
    yaxis: { rangemode: "tozero", title: { text: `mean run time, ${unitName}` } },
    shapes: today ? [{ type: "line", line: { color: colour.ink, dash: "dot", width: 1 }, ...at }] : [],
    annotations: today ? [{ x: today, y: 1, yref: "paper", yanchor: "bottom", text: "today", showarrow: false }] : [],
  });
}

if (byId("curve")) painters.push(() => drawCurve(data.curve));
const withRuns = data.dags.filter((dag) => dag.runs.length);
const began = Math.min(...withRuns.map((dag) => dag.since ?? Infinity));
chooser("runs-dag", "runs-section", withRuns.length ? ["All DAGs", ...withRuns.map((dag) => dag.id)] : [], (at) => {
  const since = at ? withRuns[at - 1].since : began < Infinity ? began : null;
  const [runs, title] = at ? [withRuns[at - 1].runs, "run time"] : dailyMeans(withRuns);
  drawRuns(runs, since, title);
});
chooser("load-limit", "load-section", data.loads.map((load) => load.name), (at) => drawLoad(data.loads[at]));
const waited = ({ id, explained }) =>
  explained.steps.reduce((sum, step) => sum + (step.kind !== "work" || step.dag !== id) * (step.end - step.start), 0);
const explained = data.dags.filter((dag) => dag.explained).sort((a, b) => waited(b) - waited(a));
chooser("chain-dag", "chain-section", explained.map((dag) => dag.id), (at) => drawChain(explained[at]));
start();
