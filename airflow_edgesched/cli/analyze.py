"""`analyze`."""

from argparse import Namespace
from typing import Any

from airflow_edgesched.analysis.analyze import Analysis, analyze
from airflow_edgesched.analysis.obstacles import QueuePools
from airflow_edgesched.analysis.report import DagReport, Report
from airflow_edgesched.analysis.summary import described
from airflow_edgesched.analysis.what_if import Change, answer_to
from airflow_edgesched.cli import advice, what_if
from airflow_edgesched.cli.command import by_name
from airflow_edgesched.cli.deployment import open_source
from airflow_edgesched.cli.remedies import cluster_policy
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.clock import change, clock
from airflow_edgesched.scheduling.queues import pool_name

_TOP_DAGS = 8
_TIMES = {"before", "after", "saved"}


def run(arguments: Namespace, terminal: Terminal) -> None:
    asked = Change(
        by_name(arguments.pool, "--pool"),
        arguments.parallelism,
        by_name(arguments.workers, "--workers"),
        by_name(arguments.start, "--start"),
    )
    with open_source(arguments.url) as source:
        if not source.dags() and not (asked or arguments.dag_ids):
            terminal.note("Airflow has parsed no DAGs.")
            return
        answer = answer_to(source, asked, arguments.dag_ids, terminal.note) if asked else None
        analysis = (
            Analysis(answer.changed)
            if answer
            else analyze(source, arguments.dag_ids, terminal.note)
        )
    dags = analysis.report.dags
    shown = [dags[dag_id] for dag_id in dict.fromkeys(arguments.dag_ids or dags)]
    shown.sort(key=lambda dag: (-_saved(dag), dag.forecast is None, dag.dag_id))

    if arguments.json:
        for dag in shown:
            terminal.json(_document(dag, analysis) | (_today(answer.today, dag) if answer else {}))
    elif answer:
        what_if.show(terminal, asked, answer, list(dags) if arguments.all else arguments.dag_ids)
    else:
        advice.show(terminal, analysis)
        if arguments.dag_ids or len(shown) == 1:
            for dag in shown:
                _show_dag(terminal, dag, analysis)
        else:
            _show_table(terminal, shown, analysis, None if arguments.all else _TOP_DAGS)


def _saved(dag: DagReport) -> float:
    return dag.forecast.before.median - dag.forecast.after.median if dag.forecast else 0.0


def _document(dag: DagReport, analysis: Analysis) -> dict[str, Any]:
    shown = _TIMES | {"critical_path_seconds", "limit", "more_slots", "deadline"}
    capped = [
        {"limit": cap.limit, "slots": cap.slots, **forecast.model_dump(include={"after"})}
        for cap in analysis.caps
        if (own := cap.report.dags.get(dag.dag_id)) and (forecast := own.forecast)
    ]
    waiters = analysis.waiters.undeclared + analysis.waiters.declared if analysis.waiters else []
    return {
        "dag_id": dag.dag_id,
        "order_helps": bool(dag.forecast and dag.forecast.changed and _saved(dag) >= 0),
        "reason": dag.reason,
        **(dag.forecast.model_dump(include=shown) if dag.forecast else {}),
        "after_with_edges": analysis.with_edges.get(dag.dag_id),
        "with_a_cap": capped,
        "allowance_frees": next(
            (a.mean - a.then for a in analysis.allowances if a.dag_id == dag.dag_id), None
        ),
        "with_queue_pools": _with_queue_pools(analysis.queue_pools, dag.dag_id),
        "tasks_in_the_way": [name for name in waiters if name.startswith(f"{dag.dag_id}.")],
        "fit": dag.fit.model_dump() if dag.fit else None,
        "notes": dag.notes,
    }


def _with_queue_pools(advice: QueuePools | None, dag_id: str) -> dict[str, Any] | None:
    if not (advice and (dag := advice.report.dags.get(dag_id)) and dag.forecast):
        return None
    pools = {pool_name(name): slots for name, slots in advice.slots.items()}
    predicted = dag.forecast.model_dump(include={"after", "deadline"})
    return {"pools": pools, "cluster_policy": cluster_policy(advice), **predicted}


def _today(report: Report, dag: DagReport) -> dict[str, Any]:
    forecast = report.dags[dag.dag_id].forecast if dag.dag_id in report.dags else None
    return {"today": forecast.model_dump(include=_TIMES | {"deadline"}) if forecast else None}


def _show_table(
    terminal: Terminal, dags: list[DagReport], analysis: Analysis, most: int | None
) -> None:
    capped = analysis.capped.dags if analysis.capped else {}

    def row(dag: DagReport) -> list[str]:
        if not (forecast := dag.forecast):
            return [dag.dag_id, "", "", *[""] * bool(capped), dag.reason]
        times = [clock(forecast.before.median), clock(forecast.after.median)]
        if capped:
            own = capped[dag.dag_id].forecast if dag.dag_id in capped else None
            times.append(clock(own.after.median) if own else "")
        misfit = dag.fit and not dag.fit.fits
        return [dag.dag_id, *times, "the model does not fit" if misfit else str(forecast.limit)]

    headers = ("DAG", "as written", "planned", *["with that cap"] * bool(capped), "limited by")
    terminal.table(headers, map(row, dags[:most]))
    if most and len(dags) > most:
        terminal.say(f"Pass --all to list the other {len(dags) - most}, or name a DAG.")


def _show_dag(terminal: Terminal, dag: DagReport, analysis: Analysis) -> None:
    terminal.say(f"{dag.dag_id}: {dag.reason}", "bold")
    if forecast := dag.forecast:
        saved, path = forecast.saved, clock(forecast.critical_path_seconds)
        if forecast.changed and _saved(dag) > 0:
            spread = f"In 8 runs of 10, it is between {clock(saved.p10)} and {clock(saved.p90)}."
            terminal.field("Saves", f"{clock(_saved(dag))} in a usual run. {spread}", 2)
        else:
            terminal.field("Takes", f"{clock(forecast.after.median)} in a usual run.", 2)
        limit = f"It waits for {forecast.limit}. " * bool(forecast.limit.resource)
        terminal.field("Limited by", f"{limit}Its longest chain of tasks takes {path}.", 2)
        offers = [f"{o}, it would end {clock(o.saves)} sooner." for o in forecast.worthwhile_slots]
        terminal.field("More slots", " ".join(offers) or "They would not make it end sooner.", 2)
        if forecast.deadline:
            terminal.field("Deadline", described(forecast.deadline), 2)
        if seconds := analysis.with_edges.get(dag.dag_id):
            cut = change(forecast.before.median, seconds)
            terminal.field(
                'mode="edges"', f"It would take {clock(seconds)}, {cut} than as written.", 2
            )
    for note in dag.notes:
        terminal.say(f"  {note}")
