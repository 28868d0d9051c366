"""`rollback`."""

from argparse import Namespace

from airflow_edgesched.airflow_io.source import Source, opted_in, require_dags
from airflow_edgesched.analysis.plan_history import lost_gains
from airflow_edgesched.analysis.stored_report import stored_report
from airflow_edgesched.cli.deployment import NOBODY_OPTED_IN, open_source
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.clock import clock, sentence, slots_of
from airflow_edgesched.errors import InputError
from airflow_edgesched.ledger.ledger import Ledger
from airflow_edgesched.planning.later import Tolerance
from airflow_edgesched.refresh.rollback import rollback
from airflow_edgesched.store.packing import REPORT_KEY
from airflow_edgesched.store.record import variable_key


def run(arguments: Namespace, terminal: Terminal) -> int:
    whole = arguments.all or arguments.to is not None
    if bool(arguments.dag_id) == whole:
        raise InputError("name one DAG, or pass --all or --to")
    if arguments.none and arguments.to is not None:
        raise InputError("--to names the plans to restore, so it cannot go with --none")
    with open_source(arguments.url) as source:
        dag_ids = opted_in(source.dags()) if whole else _one(source, arguments.dag_id)
        results, pools, notes, ledger = rollback(
            source, dag_ids, arguments.none, whole, arguments.to, terminal.note
        )
        tolerance = stored_report(source.read_variables(REPORT_KEY)).tolerance
    for name, slots in pools.items():
        terminal.say(f"Pool {name} has its {slots_of(slots)} again.")
    done = [dag_id for dag_id, result in results.items() if isinstance(result, str)]
    for dag_id, result in results.items():
        if dag_id in done:
            terminal.say(f"{dag_id}: {result}, from its next parse.")
        else:
            terminal.note(f"edgesched: {dag_id}: {result}")
    if done:
        _show_others(terminal, ledger, tolerance, mixed=not whole)
        whom, command = ("them", "") if whole else ("it", f" {arguments.dag_id}")
        terminal.say(f"Refresh leaves {whom} alone until `edgesched refresh --resume{command}`.")
    elif not results:
        terminal.note(NOBODY_OPTED_IN)
    for note in notes:
        terminal.say(sentence(note), "bold")
    return int(len(done) < len(results))


def _one(source: Source, dag_id: str) -> list[str]:
    """A DAG whose file is missing just now is not listed, but its plan can be rolled back."""
    key = variable_key(dag_id)
    return [dag_id] if key in source.read_variables(key) else require_dags(source.dags(), [dag_id])


def _show_others(terminal: Terminal, ledger: Ledger, tolerance: Tolerance, mixed: bool) -> None:
    for dag_id, loss in lost_gains(ledger, tolerance).items():
        terminal.say(f"{dag_id} {loss}.")
    for dag_id, own in ledger.current.dags.items() if mixed else ():
        if own.as_written and own.planned and tolerance.is_later(own.as_written, own.planned):
            terminal.say(
                f"{dag_id} now ends {clock(own.planned - own.as_written)} later than as written "
                "(simulated). `edgesched refresh` plans the other DAGs around this rollback."
            )
