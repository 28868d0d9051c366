"""`status`."""

import time
from argparse import Namespace
from typing import Any

from airflow_edgesched.cli.deployment import open_source
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.clock import clock
from airflow_edgesched.forecast.report import DagReport, Order, Report
from airflow_edgesched.forecast.summary import Summary, described
from airflow_edgesched.history.reading import read_history, window_start
from airflow_edgesched.history.sources.base import opted_in, require_dags
from airflow_edgesched.refresh.publish import stored_report
from airflow_edgesched.refresh.status import Status, status_of
from airflow_edgesched.refresh.stored import StoredDag
from airflow_edgesched.refresh.withdrawal import harmful_plans
from airflow_edgesched.store.packing import KEY_PREFIX

_ORDERS: dict[str, Order] = {"before": "author", "after": "plan"}


def run(arguments: Namespace, terminal: Terminal) -> int:
    with open_source(arguments.url) as source:
        listings, variables = source.dags(), source.read_variables(KEY_PREFIX)
        dag_ids = (
            require_dags(listings, arguments.dag_ids) if arguments.dag_ids else opted_in(listings)
        )
        if not dag_ids:
            terminal.note("No parsed DAG uses @edgesched.")
            return 0
        # A plan can harm any DAG, so a check reads them all.
        wanted = list(listings) if arguments.check else dag_ids
        history = read_history(source, wanted, window_start(source, len(wanted)), dag_ids)
    report = stored_report(variables)
    stored = {dag_id: StoredDag.of(dag.parsed, variables) for dag_id, dag in history.dags.items()}
    harm, found = harmful_plans(history, stored, time.time()), {}
    for dag_id in dag_ids:
        if problem := history.problems.get(dag_id):
            status = Status(DagReport(dag_id=dag_id, state="unreadable", reason=problem))
        else:
            status = status_of(stored[dag_id], report, history.dags[dag_id].finished)
        if listings[dag_id].broken:
            status.report.notes.insert(0, "Its file does not import. This is its last good parse.")
        if dag_id in harm:
            status.report.notes.insert(
                0, f"The next refresh will withdraw this plan: {harm[dag_id]}."
            )
        found[dag_id] = status
        if arguments.json:
            terminal.json(_document(status) | {"harmful": dag_id in harm})
        else:
            _show(terminal, status)
    if len(found) > 1 and not arguments.json:
        _show_totals(terminal, Summary(Report(dags={d: s.report for d, s in found.items()})))
    bad = [dag_id for dag_id, status in found.items() if status.withdrawn or dag_id in harm]
    if arguments.check and bad:
        terminal.note(f"edgesched: a plan was withdrawn or does harm: {', '.join(bad)}")
    return int(arguments.check and bool(bad))


def _document(status: Status) -> dict[str, Any]:
    report = status.report
    deadline = report.forecast and report.forecast.deadline
    return {
        "dag_id": report.dag_id,
        "state": report.state,
        "reason": report.reason,
        **{f"predicted_{when}": seconds for when, seconds in zip(_ORDERS, status.predicted)},
        **{f"observed_{when}": status.observed_median(order) for when, order in _ORDERS.items()},
        **{f"runs_{when}": len(status.observed(order)) for when, order in _ORDERS.items()},
        "edges": [list(edge) for edge in status.edges],
        "notes": report.notes,
        "withdrawn": status.withdrawn,
        "fit": report.fit.model_dump() if report.fit else None,
        "deadline": deadline.model_dump() if deadline else None,
    }


def _show(terminal: Terminal, status: Status) -> None:
    report = status.report
    terminal.say(f"{report.dag_id}: {report.state}: {report.reason}", "bold")
    for (when, order), predicted in zip(_ORDERS.items(), status.predicted):
        observed, runs = status.observed_median(order), len(status.observed(order))
        if predicted is not None or observed is not None:
            measured = "no run yet" if observed is None else f"{clock(observed)} (median of {runs})"
            guess = "none" if predicted is None else clock(predicted)
            terminal.say(f"  {when:<8} predicted {guess:<8}  observed {measured}")
    if fit := report.fit:
        verdict = "fits" if fit.fits else "does not fit"
        terminal.say(
            f"  model    {verdict}: replayed runs end {fit.error:.1%} from the recorded ones"
        )
    if report.forecast and report.forecast.deadline:
        terminal.say(f"  deadline {described(report.forecast.deadline)}")
    for before, after in status.edges:
        terminal.say(f"  edge     {before} -> {after}")
    for note in report.notes:
        terminal.say(f"  {note}")


def _show_totals(terminal: Terminal, summary: Summary) -> None:
    terminal.say()
    if measured := summary.measured:
        terminal.say(
            f"Measured over {measured.runs} runs: the mean run time went from "
            f"{clock(measured.before)} to {clock(measured.after)}.",
            "bold",
        )
    terminal.say(summary.fit)
