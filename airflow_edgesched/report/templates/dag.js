// A page of tasks at a time, so that each bar stays thick enough to read, however many there are.
function timeline(id, tasks, end, seriesOf) {
  if (!byId(id)) return;
  let first = 0, shown = [], listening = false;
  function paint() {
    const wanted = byId(`${id}-search`).value.toLowerCase();
    const found = tasks.filter((task) => task[0].toLowerCase().includes(wanted));
    shown = found.slice(first, first + ROWS);
    byId(`${id}-count`).textContent = found.length ? `${first + 1} to ${first + shown.length} of ${found.length} tasks` : "no such task";
    byId(`${id}-back`).disabled = first === 0;
    byId(`${id}-on`).disabled = first + ROWS >= found.length;
    const bars = (test, times) => shown.flatMap((task, row) => (test(task) ? [[row, ...times(task)]] : []));
    drawBars(id, shown.map((task) => task[0]), seriesOf(bars), end);
    if (data.airflow === null || listening) return;
    listening = true;
    byId(id).on("plotly_click", ({ points }) => {
      const task = shown[points[0].y][0].split(/[[ ]/)[0];
      visit(`${data.airflow}/dags/${encodeURIComponent(data.id)}/tasks/${encodeURIComponent(task)}`);
    });
  }
  const moveTo = (place) => () => { first = place(); paint(); };
  byId(`${id}-search`).addEventListener("input", moveTo(() => 0));
  byId(`${id}-back`).addEventListener("click", moveTo(() => first - ROWS));
  byId(`${id}-on`).addEventListener("click", moveTo(() => first + ROWS));
  painters.push(paint);
}

if (byId("runs")) painters.push(() => drawRuns(data.runs, data.since, "run time"));
timeline("latest", data.latest, largest(data.latest.map((task) => task[3])), (bars) => [
  { name: "ready, but not running", color: colours().before, width: 0.2, offset: -0.1, bars: bars(() => true, (task) => [task[1], task[2]]) },
  { name: "running", color: colours().after, bars: bars((task) => task[4] === "running", (task) => [task[2], task[3]]) },
  { name: "a sensor, waiting", color: colours().other, bars: bars((task) => task[4] === "waiting", (task) => [task[2], task[3]]) },
  { name: "failed", color: colours().alert, bars: bars((task) => task[4] === "failed", (task) => [task[2], task[3]]) },
]);
timeline("timeline", data.bars, largest(data.bars.map((bar) => Math.max(bar[1], bar[2]) + bar[3])), (bars) => {
  const lower = data.changed ? { width: 0.36, offset: 0.02 } : {}, planned = (bar) => [bar[2], bar[2] + bar[3]];
  return [
    { name: "as written", color: colours().before, width: 0.36, offset: -0.38, bars: bars(() => data.changed, (bar) => [bar[1], bar[1] + bar[3]]) },
    { name: data.changed ? "with the plan" : "as written", color: colours().after, ...lower, bars: bars((bar) => !bar[4], planned) },
    { name: "on the chain that ends the run", color: colours().alert, ...lower, bars: bars((bar) => bar[4], planned) },
  ];
});
if (data.explained) painters.push(() => drawChain(data));
start();
