"""`analyze`."""

import textwrap
from argparse import Namespace
from typing import Any

from airflow_edgesched.cli.deployment import open_source
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.clock import clock
from airflow_edgesched.forecast.report import DagReport
from airflow_edgesched.forecast.summary import Summary, described
from airflow_edgesched.refresh.analysis import Analysis, analyze

_TOP_DAGS, _TOP_DEADLINES = 8, 2
_WIDTH = 100


def run(arguments: Namespace, terminal: Terminal) -> None:
    with open_source(arguments.url) as source:
        analysis = analyze(source, arguments.dag_ids, terminal.note)
    dags = analysis.report.dags
    shown = [dags[dag_id] for dag_id in dict.fromkeys(arguments.dag_ids or dags)]
    shown.sort(key=lambda dag: (-_saved(dag), dag.forecast is None, dag.dag_id))
    if not shown:
        terminal.note("Airflow has parsed no DAGs.")
    elif arguments.json:
        for dag in shown:
            terminal.json(_document(dag, analysis))
    else:
        _show_deployment(terminal, analysis)
        if arguments.dag_ids or len(shown) == 1:
            for dag in shown:
                _show_dag(terminal, dag, analysis)
        else:
            _show_table(terminal, shown, None if arguments.all else _TOP_DAGS)


def _saved(dag: DagReport) -> float:
    return dag.forecast.before.median - dag.forecast.after.median if dag.forecast else 0.0


def _document(dag: DagReport, analysis: Analysis) -> dict[str, Any]:
    shown = {"before", "after", "saved", "critical_path_seconds", "limit", "more_slots", "deadline"}
    return {
        "dag_id": dag.dag_id,
        "order_helps": bool(dag.forecast and dag.forecast.changed and _saved(dag) >= 0),
        "reason": dag.reason,
        **(dag.forecast.model_dump(include=shown) if dag.forecast else {}),
        "after_with_edges": analysis.with_edges.get(dag.dag_id),
        "fit": dag.fit.model_dump() if dag.fit else None,
        "notes": dag.notes,
    }


def _line(terminal: Terminal, label: str, text: str, indent: int = 0) -> None:
    head = f"{'':<{indent}}{label:<14}"
    for line in textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=head,
        subsequent_indent=" " * len(head),
        break_long_words=False,
        break_on_hyphens=False,
    ):
        terminal.say(line)


def _show_deployment(terminal: Terminal, analysis: Analysis) -> None:
    report, summary = analysis.report, Summary(analysis.report)
    if not report.forecasts:
        return
    (before, after), count = summary.means, len(report.forecasts)
    terminal.say(f"DAGs: {count}. Recorded days: {report.days}. All times are simulated.", "bold")
    if limit := summary.limit:
        size = f", with {report.limits[limit]:.0f} slots" if limit in report.limits else ""
        when = summary.busy_hours(limit)
        _line(
            terminal, "Limited by", f"{limit}{size}." + f" Tasks wait for it {when}." * bool(when)
        )
    else:
        _line(terminal, "Limited by", "The chains of tasks alone. No task waits for a slot.")
    if summary.gain > 0:
        change = f"from {clock(before)} to {clock(after)}, by {summary.gain:.0%}"
        _line(terminal, "Order saves", f"The mean run time falls {change}.")
    else:
        _line(terminal, "Order saves", f"Nothing on the mean run time of {clock(before)}.")
    if worth := analysis.worth:
        matches = (
            f"With the plan, {worth.fewest} slots of {worth.limit} match today's {worth.size}."
        )
        little = f"Less than one of the {worth.size} slots of {worth.limit}."
        _line(terminal, "That is worth", matches if worth.fewest < worth.size else little)
    offers = [f"{o.total} of {o.limit} give {clock(o.mean)}" for o in summary.offers[:2]]
    _line(
        terminal,
        "More slots",
        f"In today's order, {'; '.join(offers)}." if offers else "They would buy nothing.",
    )
    if (first := analysis.first) and count > 1:
        alone = f" Alone, that gives {first.share:.0%} of the saving." * (first.share > 0)
        _line(terminal, "Opt in first", f"{', '.join(first.dag_ids)}.{alone}")
    if analysis.with_edges:
        names = sorted(analysis.with_edges, key=lambda d: _saved_by_edges(report.dags[d], analysis))
        _line(
            terminal,
            'mode="edges"',
            " ".join(_edges(report.dags[d], analysis) for d in names[::-1][:2]),
        )
    if summary.deadlines:
        risky = summary.at_risk
        _line(
            terminal,
            "Deadlines",
            f"{len(risky)} of {len(summary.deadlines)} are at risk with the plan.",
        )
        for dag, deadline in risky[:_TOP_DEADLINES]:
            _line(terminal, "", f"{dag.dag_id}: {described(deadline)}")
    _line(terminal, "Model", summary.fit)
    terminal.say()


def _saved_by_edges(dag: DagReport, analysis: Analysis) -> float:
    return dag.forecast.after.median - analysis.with_edges[dag.dag_id] if dag.forecast else 0.0


def _edges(dag: DagReport, analysis: Analysis) -> str:
    seconds = analysis.with_edges[dag.dag_id]
    cut = 1 - seconds / dag.forecast.before.median if dag.forecast else 0.0
    return f"{dag.dag_id} would take {clock(seconds)}, {cut:.0%} less than as written."


def _show_table(terminal: Terminal, dags: list[DagReport], most: int | None) -> None:
    def row(dag: DagReport) -> list[str]:
        if not (forecast := dag.forecast):
            return [dag.dag_id, "", "", "", dag.reason]
        times = (forecast.before.median, forecast.after.median, _saved(dag))
        misfit = dag.fit and not dag.fit.fits
        return [
            dag.dag_id,
            *map(clock, times),
            "the model does not fit" if misfit else str(forecast.limit),
        ]

    terminal.table(("DAG", "as written", "planned", "saves", "limited by"), map(row, dags[:most]))
    if most and len(dags) > most:
        terminal.say(f"There are {len(dags) - most} more. Pass --all to list them, or name a DAG.")


def _show_dag(terminal: Terminal, dag: DagReport, analysis: Analysis) -> None:
    terminal.say(f"{dag.dag_id}: {dag.reason}", "bold")
    if forecast := dag.forecast:
        saved, path = forecast.saved, clock(forecast.critical_path_seconds)
        if forecast.changed:
            spread = f"{clock(saved.p10)} to {clock(saved.p90)} in 8 runs of 10"
            _line(terminal, "saves", f"{clock(_saved(dag))} a run ({spread})", 2)
        else:
            _line(terminal, "takes", clock(forecast.before.median), 2)
        _line(
            terminal, "limited by", f"{forecast.limit} (its longest chain of tasks takes {path})", 2
        )
        offers = [
            f"{o.resource} {o.slots} to {o.slots + o.more} saves {clock(o.saves)}"
            for o in forecast.worthwhile_slots
        ]
        _line(terminal, "more slots", "; ".join(offers) or "would buy nothing", 2)
        if forecast.deadline:
            _line(terminal, "deadline", described(forecast.deadline), 2)
    if dag.dag_id in analysis.with_edges:
        _line(terminal, 'mode="edges"', _edges(dag, analysis), 2)
    for note in dag.notes:
        terminal.say(f"  {note}")
