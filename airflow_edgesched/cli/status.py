"""`status`."""

import time
from argparse import Namespace
from typing import Any

from airflow_edgesched.airflow_io.source import opted_in, require_dags
from airflow_edgesched.analysis.late_dags import late_dags_in_words
from airflow_edgesched.analysis.report import HOW_RUNS_ARE_TIMED
from airflow_edgesched.analysis.summary import as_written_means, described
from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.cli.deployment import NOBODY_OPTED_IN, open_source
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.clock import chance, clock, counted, sentence
from airflow_edgesched.ledger.runs import Result, Side
from airflow_edgesched.monitor import metrics
from airflow_edgesched.monitor.dag_state import DagState
from airflow_edgesched.monitor.health import Health, health_of
from airflow_edgesched.monitor.status import Status
from airflow_edgesched.scheduling.compiled import announcing_compilation

_MOST_SLOWER = 5
_ORDERS: dict[str, Side] = {"before": "author", "after": "plan"}


def run(arguments: Namespace, terminal: Terminal) -> int:
    with open_source(arguments.url) as source:
        listings = source.dags()
        dag_ids = (
            require_dags(listings, arguments.dag_ids) if arguments.dag_ids else opted_in(listings)
        )
        # A plan can help or harm any DAG, so all are read.
        survey = Survey.read(source, listings, dag_ids, terminal.note)
    if survey.doubt:
        terminal.note(survey.doubt)
    with announcing_compilation(terminal.note):
        health = health_of(survey, listings, time.time())
    figures = metrics.figures(health.summary.report, survey.state)
    if arguments.check or arguments.summary:
        metrics.emit(figures)

    if not dag_ids:
        terminal.note(NOBODY_OPTED_IN)
    for dag_id in () if arguments.summary else dag_ids:
        if arguments.json:
            terminal.json(
                _document(health.statuses[dag_id]) | {"harmful": dag_id in health.harmful}
            )
        else:
            _show(terminal, health.statuses[dag_id])
    if arguments.summary and arguments.json:
        terminal.json(figures | _summary_document(health))
    elif not arguments.json and (arguments.summary or (dag_ids and not arguments.dag_ids)):
        _show_summary(terminal, health, figures, spaced=not arguments.summary)

    problems = health.problems(arguments.dag_ids or None) if arguments.check else []
    for problem in problems:
        terminal.note(f"edgesched: {problem}")
    return int(bool(problems))


def _document(status: Status) -> dict[str, Any]:
    report = status.report
    deadline, gain = report.forecast and report.forecast.deadline, report.gain
    return {
        "dag_id": report.dag_id,
        "state": status.state.in_json,
        "held": status.held,
        "reason": report.reason,
        "proposed_by": report.proposed_by,
        "chance_later": report.chance_later,
        "delay_for_deadlines": report.forecast and report.forecast.delay_for_deadlines,
        **{f"predicted_{when}": seconds for when, seconds in zip(_ORDERS, status.predicted)},
        **{f"observed_{when}": report.median(order) for when, order in _ORDERS.items()},
        **{f"runs_{when}": len(report.run_times(order)) for when, order in _ORDERS.items()},
        "gain": gain.saved / gain.as_written if gain and gain.as_written else None,
        **{f"deadlines_met_{when}": report.result(order).met for when, order in _ORDERS.items()},
        **{
            f"deadlines_missed_{when}": report.result(order).missed
            for when, order in _ORDERS.items()
        },
        "disagreement": report.disagreement,
        "edges": [list(edge) for edge in status.edges],
        "notes": report.notes,
        "withdrawn": status.report.withdrawn,
        "fit": report.fit.model_dump() if report.fit else None,
        "deadline": deadline.model_dump() if deadline else None,
    }


def _summary_document(health: Health) -> dict[str, Any]:
    replayed, measured = health.summary.replayed, health.summary.measured
    return {
        "runs": replayed.runs if replayed else 0,
        "saved_seconds": replayed.saved if replayed else 0.0,
        "measured_before": measured.before if measured else None,
        "measured_after": measured.after if measured else None,
        "slower": [slower.dag_id for slower in health.summary.slower],
        "why_slower": {slower.dag_id: slower.explanation for slower in health.summary.slower},
        "baseline": health.summary.report.caps,
        "problems": health.problems(),
    }


def _show(terminal: Terminal, status: Status) -> None:
    report = status.report
    # The reason of these states begins with their name, or needs none.
    said = status.state.in_json == DagState.NO_PLAN or status.state is DagState.NOT_OPTED_IN
    label = "" if said else f"{report.state}: "
    terminal.say(f"{report.dag_id}: {label}{report.reason}", "bold")
    for name, order, predicted in zip(
        ("as written", "planned"), _ORDERS.values(), status.predicted
    ):
        observed, runs = report.median(order), counted(len(report.run_times(order)), "run")
        if predicted is not None or observed is not None:
            measured = (
                "no run yet"
                if observed is None
                else f"measured {clock(observed)} (median of {runs})"
            )
            refuted = order == "plan" and report.forecast and report.forecast.measured
            guess = "" if predicted is None or refuted else f"predicted {clock(predicted)}, "
            terminal.say(f"  {name:<11} {guess}{measured}")
    if (gain := report.gain) and gain.runs:
        planned, written = clock(gain.planned / gain.runs), clock(gain.as_written / gain.runs)
        times = f"{planned}, and as written {written}"
        terminal.say(
            f"  {'replayed':<11} its {counted(gain.runs, 'run')} since took a mean of {times}"
        )
    if (forecast := report.forecast) and forecast.delay_for_deadlines:
        delay = clock(forecast.delay_for_deadlines)
        terminal.say(f"  {'later':<11} by {delay}, so that deadlines are met (simulated)")
    elif (
        forecast
        and forecast.chance_later is not None
        and (forecast.changed or forecast.chance_later)
    ):
        terminal.say(f"  {'later':<11} the chance is {chance(forecast.chance_later)} (simulated)")
    if report.proposed_by:
        terminal.say(f"  {'proposed by':<11} the {report.proposed_by}")
    if report.fit:
        terminal.say(f"  {'model':<11} {report.fit}")
    if report.forecast and report.forecast.deadline:
        terminal.say(
            f"  {'deadline':<11} {described(report.forecast.deadline, report.forecast.changed)}"
        )
    if met := _deadlines_met(report.result("author"), report.result("plan")):
        terminal.say(f"  {'':<11} It was met {met}")
    if report.disagreement:
        terminal.say(f"  The forecast does not hold: {report.disagreement}.")
    for before, after in status.edges:
        terminal.say(f"  {'edge':<11} {before} -> {after}")
    for note in report.notes:
        terminal.say(f"  {note}")


def _deadlines_met(before: Result, since: Result) -> str:
    parts = [
        f"in {result.deadlines} runs {when}"
        for result, when in ((before, "as written"), (since, "with plans"))
        if result.deadlines
    ]
    return f"{', and '.join(parts)} (measured)." if parts else ""


def _show_summary(
    terminal: Terminal, health: Health, figures: dict[str, Any], spaced: bool
) -> None:
    summary = health.summary
    if spaced:
        terminal.say()
    if replayed := summary.replayed:
        how = "simulated: the recorded runs, replayed in their own order and as written"
        terminal.field("Gain", f"{replayed} ({how}).")
    else:
        terminal.field("Gain", "No run has finished under a plan yet.")
    if summary.report.caps:
        terminal.field("As written", as_written_means(summary.report.caps))
    if measured := summary.measured:
        terminal.field(
            "Measured", f"{measured}. That also moves with the amount of data. {HOW_RUNS_ARE_TIMED}"
        )
    if met := _deadlines_met(summary.deadlines_met("author"), summary.deadlines_met("plan")):
        terminal.field("Deadlines", f"They were met {met}")
    if replayed or measured:
        slower = [f"{dag.dag_id} {dag.explanation}." for dag in summary.slower]
        more = [f"So are {len(slower) - _MOST_SLOWER} more."] * (len(slower) > _MOST_SLOWER)
        terminal.field("Slower", " ".join(slower[:_MOST_SLOWER] + more) or "No DAG.")
    if sentences := late_dags_in_words(summary.report.dags.values()):
        terminal.field("Expected", " ".join(sentences))
    waiting = "".join(
        f"{n} {what}, " for what in ("pending", "stale") if (n := figures[f"plans_{what}"])
    )
    plans = "{plans_live} live, {0}{plans_withdrawn} withdrawn and {plans_failed} failed.".format(
        waiting, **figures
    )
    age = figures["refresh_age"]
    terminal.field(
        "Plans", plans + (f" The last good refresh was {clock(age)} ago." if age else "")
    )
    terminal.field("Model", summary.fit)
    for problem in health.problems():
        terminal.field("Attention", sentence(problem))
