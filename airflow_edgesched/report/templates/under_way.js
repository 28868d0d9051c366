// Each run is a line from when it was due to its expected end, with the likely range and its deadline.
function drawUnderWay({ at, runs }) {
  const { before, after, alert, ink } = colours(), shown = runs.slice(0, ROWS).map((run, row) => ({ ...run, row }));
  const lines = (name, color, width, chosen, times) => ({
    name, mode: "lines", line: { color, width }, hoverinfo: "x",
    x: chosen.flatMap((run) => [...times(run).map(utc), null]), y: chosen.flatMap((run) => [run.row, run.row, null]),
  });
  const marks = (name, symbol, chosen, time) => ({
    name, mode: "markers", marker: { symbol, size: 11, color: ink, line: { color: ink, width: 2 } }, hoverinfo: "x+name",
    x: chosen.map((run) => utc(time(run))), y: chosen.map((run) => run.row),
  });
  const known = shown.filter((run) => run.end), range = (run) => [run.end.low, run.end.high];
  const traces = [
    lines("under way", before, 3, shown, (run) => [run.due, run.end?.median ?? at]),
    lines("8 ends of 10", after, 12, known.filter((run) => !run.at_risk), range),
    lines("8 ends of 10, deadline at risk", alert, 12, known.filter((run) => run.at_risk), range),
    marks("expected end", "line-ns", known, (run) => run.end.median),
    marks("deadline", "diamond-open", shown.filter((run) => run.deadline), (run) => run.deadline),
  ];
  draw("under-way", traces.filter((trace) => trace.x.length), {
    height: 100 + 22 * Math.max(shown.length, 2),
    xaxis: { type: "date", title: { text: "UTC; the dotted line is when the forecast was made" } },
    yaxis: { range: [shown.length - 0.4, -0.6], tickvals: shown.map((run) => run.row), ticktext: shown.map((run) => `${label(run.dag_id)} `), showgrid: false, zeroline: false },
    shapes: [{ type: "line", x0: utc(at), x1: utc(at), y0: 0, y1: 1, yref: "paper", line: { color: ink, dash: "dot", width: 1 } }],
  });
}
if (byId("under-way")) painters.push(() => drawUnderWay(data.expected));
