"""`refresh` and `apply`."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from airflow_edgesched.analysis.late_dags import late_dags_in_words
from airflow_edgesched.analysis.report import mean_run_time
from airflow_edgesched.cli.command import by_name
from airflow_edgesched.cli.deployment import NOBODY_OPTED_IN, open_source
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.clock import change, clock, counted, sentence
from airflow_edgesched.errors import InputError
from airflow_edgesched.files.atomic import write_atomically
from airflow_edgesched.monitor import metrics
from airflow_edgesched.refresh.comparison_table import HEADERS, comparison_rows, times_and_chances
from airflow_edgesched.refresh.decide import Decision
from airflow_edgesched.refresh.outcomes import Outcome, Stored
from airflow_edgesched.refresh.review import Difference, apply_file, difference, plan_document
from airflow_edgesched.refresh.run import PendingRefresh, propose


def run(arguments: Namespace, terminal: Terminal) -> int:
    if (arguments.output or arguments.weights) and not arguments.dry_run:
        raise InputError("--output and --weights go with --dry-run")
    pools = by_name(arguments.pool, "--pool")
    with open_source(arguments.url) as source:
        try:
            pending = propose(
                source, arguments.dag_ids, arguments.resume, arguments.budget,
                not arguments.no_policy, arguments.evaluations, pools, terminal.note,
                arguments.method, arguments.checkpoint, arguments.parallelism,
                arguments.new_baseline,
            )  # fmt: skip
            stored = None if arguments.dry_run else pending.store(source)
        finally:
            if not arguments.dry_run:
                metrics.emit_stored(source)
    outcomes = stored.outcomes if stored else pending.outcomes
    if stored:
        _show_stored(terminal, stored, arguments.json)
    else:
        _show_dry_run(terminal, pending, arguments)
    if not outcomes:
        terminal.note(NOBODY_OPTED_IN)
    _show_mean(terminal, pending)
    if stored and arguments.parallelism and pending.survey:
        terminal.note(
            f"The plans are for a [core] parallelism of {arguments.parallelism}. Unless the "
            "scheduler has that already, set it and restart before the next runs."
        )
    if arguments.dry_run:
        _save(terminal, pending, arguments.output)
    return int(any(outcome.action == "failed" for outcome in outcomes))


def run_apply(arguments: Namespace, terminal: Terminal) -> None:
    with open_source(arguments.url) as source:
        stored = apply_file(source, Path(arguments.file))
        metrics.emit_stored(source)
    _show_stored(terminal, stored, arguments.json)


def _line(outcome: Outcome) -> str:
    """For `none` and `withdrawn`, the reason says it all."""
    label = "" if outcome.action in ("none", "withdrawn") else f"{outcome.action}: "
    return f"{outcome.dag_id}: {label}{outcome.reason}"


def _show_stored(terminal: Terminal, stored: Stored, as_json: bool) -> None:
    for outcome in stored.outcomes:
        if as_json:
            terminal.json(asdict(outcome))
        else:
            terminal.say(_line(outcome))
    for name, slots in stored.pools.items():
        terminal.note(f"Pool {name} now has {counted(slots, 'slot')}.")
    if any(outcome.action == "planned" for outcome in stored.outcomes):
        terminal.note("A plan applies to the runs that are created after its DAG's next parse.")
    for trouble in stored.troubles:
        terminal.note(sentence(trouble))


def _show_mean(terminal: Terminal, pending: PendingRefresh) -> None:
    reports = [decision.report for decision in pending.changes.decisions if decision.report]
    forecasts = [report.forecast for report in reports if report.forecast]
    if len(forecasts) > 1 and any(forecast.changed for forecast in forecasts):
        before, after = mean_run_time(forecasts)
        terminal.note(
            f"The mean run time goes from {clock(before)} to {clock(after)}, "
            f"{change(before, after)} (simulated)."
        )
    if len(forecasts) > 1 and (sentences := late_dags_in_words(reports)):
        terminal.note(" ".join(sentences))


def _show_dry_run(terminal: Terminal, pending: PendingRefresh, arguments: Namespace) -> None:
    stored = pending.survey.stored if pending.survey else {}
    decisions = {d.dag_id: d for d in pending.changes.decisions if d.dag_id in stored}
    for outcome in pending.outcomes:
        own = Difference({}, [], [])
        if decision := decisions.get(outcome.dag_id):
            own = difference(stored[outcome.dag_id], decision)
        if arguments.json:
            weights = {"weights": own.weights} if arguments.weights else {}
            counts: dict[str, object] = {
                "weights_changed": len(own.weights),
                "added_edges": own.added_edges,
            }
            counts |= {
                name: {"seconds": figures.seconds, "deadline_chance": figures.chance}
                for name, figures in (times_and_chances(decision) if decision else {}).items()
            }
            terminal.json(asdict(outcome) | counts | {"removed_edges": own.removed_edges} | weights)
            continue
        terminal.say(_line(outcome))
        if own.weights:
            terminal.say(f"  {counted(len(own.weights), 'weight')} would change")
        for task_id, (old, new) in own.weights.items() if arguments.weights else ():
            terminal.say(f"    {task_id}: {old} to {new}{_why(decision, task_id)}")
        _show_edges(terminal, "added", own.added_edges)
        _show_edges(terminal, "removed", own.removed_edges)
    if not arguments.json and (rows := comparison_rows(decisions.values())):
        terminal.say()
        terminal.say("Median run times (simulated):")
        terminal.table(HEADERS, rows)
    for name, slots in pending.changes.pools.items():
        terminal.note(f"Pool {name} would get {counted(slots, 'slot')}.")


def _why(decision: Decision | None, task_id: str) -> str:
    forecast = decision and decision.report and decision.report.forecast
    return "".join(
        f"; it {w.why}" for w in (forecast.weights if forecast else ()) if w.task == task_id
    )


def _show_edges(terminal: Terminal, what: str, edges: Sequence[tuple[str, str]]) -> None:
    for before, after in edges:
        terminal.say(f"  the edge {before} -> {after} would be {what}")


def _save(terminal: Terminal, pending: PendingRefresh, output: str | None) -> None:
    if output and pending.survey:
        write_atomically(Path(output), plan_document(pending.survey, pending.changes))
        terminal.note(f"Nothing was stored. `edgesched apply {output}` stores exactly this plan.")
    elif output:
        raise InputError(f"there is no plan to save, so {output} was not written")
    elif pending.outcomes:
        terminal.note("This was a dry run, so nothing was stored.")
