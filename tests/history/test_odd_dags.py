"""No single DAG, however odd, stops a command."""

import json
import time
from itertools import count

import pytest

from airflow_edgesched.history import model
from airflow_edgesched.history.days.timetable import Timetable, dead_cron
from airflow_edgesched.planning import planner
from airflow_edgesched.refresh import maintenance
from airflow_edgesched.store import tags
from edgesched_experiments.live.made_up_history import as_of, write_run
from tests.deployment import DAY, LONG_LAST

IMPORTS = """
from airflow.sdk import MultipleCronTriggerTimetable

def small(dag_id, change=None, **options):
    with DAG(dag_id, **options) as d:
        vars(op("t")).update(change or {})
    return d
"""
SEVERAL = "MultipleCronTriggerTimetable('0 3 * * *', '0 0 31 4 *', timezone='UTC')"
ODD = {
    "parked": ("schedule='0 0 30 2 *'", "'0 0 30 2 *' never fires"),
    "one_dead_cron": (f"schedule={SEVERAL}", "'0 0 31 4 *' never fires"),
    "past_year": ("schedule='0 0 1 1 * 0 2020'", "never fires"),
    "deadline": ("tags=['edgesched:deadline:soon']", "'edgesched:deadline:soon' is not valid"),
    "zone": ("tags=['edgesched:deadline:07:30 Mars/Base']", "Mars/Base' is not valid"),
    "importance": ("tags=['edgesched:importance:x']", "'edgesched:importance:x' is not valid"),
    "delay": ("tags=['edgesched:allowed_delay:-1']", "allowed_delay:-1' is not valid"),
    "estimates": ("default_args={'edgesched_estimates': '{no'}", "'edgesched_estimates'"),
    "timeouts": ("""default_args={'edgesched_timeouts': '[["t", "x"]]'}""", "'edgesched_timeouts'"),
    "priorities": ("default_args={'edgesched_priorities': 5}", "'edgesched_priorities'"),
    "no_runs": ("max_active_runs=0, schedule='@daily'", "max_active_runs"),
    "no_room": ("max_active_tasks=0", "max_active_tasks"),
    "less_room": ("max_active_tasks=-1", "max_active_tasks"),
    "slots": ("change={'pool_slots': -1}", "cannot be modelled"),
    "cap": ("change={'max_active_tis_per_dag': -1}", "cannot be modelled"),
}
NOT_ODD = {
    "leap_year": "schedule='0 0 29 2 *'",
    "every_second": "schedule='* * * * * *'",
    "no_slots": "change={'pool_slots': 0}",
}
UNDER_WAY = {"state": "running", "end_date": None}
STOPPED = {"parked", "one_dead_cron", "past_year", "no_runs", "no_room", "less_room", "empty"}
CAUSES = {dag_id: cause for dag_id, (_, cause) in ODD.items()} | {"empty": "no tasks"}


def with_odd_dags(deployment, wrap, with_runs):
    """Each DAG ran while it was still ordinary, and has a run under way."""
    options = {dag_id: given for dag_id, (given, _) in ODD.items()} | NOT_ODD
    good = f"{IMPORTS}\nedgesched(long_task_last('good'))\n"
    if with_runs:
        deployment.write(good + "\n".join(f"small({d!r})" for d in [*options, "empty"]))
    else:
        deployment.write(good)
    deployment.run("good", LONG_LAST, 2)
    for dag_id in [*options, "empty"] if with_runs else ():
        deployment.run(dag_id, {"t": 50}, 2, beside=0, run_type="scheduled")
        rows = as_of(deployment.rows(dag_id, {"t": 50}).values(), 5)
        write_run(dag_id, rows, deployment.clock + DAY, run_type="scheduled", **UNDER_WAY)
    rows = as_of(deployment.rows("good", LONG_LAST).values(), 5)
    write_run("good", rows, deployment.clock + DAY, **UNDER_WAY)
    odd = [f"{wrap}(small({dag_id!r}, {given}))" for dag_id, given in options.items()]
    deployment.write(good + "\n".join([*odd, f"with DAG('empty') as d: {wrap}(d)"]))


@pytest.mark.parametrize(("wrap", "with_runs"), [("", False), ("edgesched", True)])
def test_every_command_names_the_odd_dags_and_goes_on(deployment, cli, tmp_path, wrap, with_runs):
    with_odd_dags(deployment, wrap, with_runs)
    # Only a DAG that is in the model can make it fail.
    causes = {d: c for d, c in CAUSES.items() if with_runs or c != "cannot be modelled"}
    page, printed = tmp_path / "page.html", {}
    for command in (
        ["forecast", "--json"],
        ["analyze", "good"],
        ["refresh", "--json"],
        ["status"],
        ["export"],
        ["report", "--output", page],
        ["report", "empty", "--output", page],
    ):
        code, printed[command[0]], said = cli(*command)
        assert code == 0, printed[command[0]] + said
        named = dict(line.split(" is left as written: ") for line in said.splitlines() if " is left as" in line)  # fmt: skip
        assert named.keys() == causes.keys(), command
        assert all(causes[dag_id] in cause for dag_id, cause in named.items())
    ends = {run["dag_id"]: run["end"] for run in map(json.loads, printed["forecast"].splitlines())}
    assert ends["good"]
    assert [d for d, dag in deployment.parse().items() if tags.PLANNED in dag.tags] == ["good"]
    if with_runs:
        load = {run.dag for day in deployment.model().days for run in day.runs}
        assert load == {"good", *CAUSES, *NOT_ODD} - STOPPED


def test_the_maintenance_steps_go_on(deployment):
    with_odd_dags(deployment, "edgesched", with_runs=True)
    source = deployment.source
    histories = [maintenance.read(source, share) for share in maintenance.divide_reading(source)]
    shares = maintenance.divide_planning(source, histories)
    results = [maintenance.plan(histories, share) for share in shares]
    outcomes = {o.dag_id: o for o in maintenance.store_all(source, histories, shares, results).outcomes}  # fmt: skip
    assert outcomes["good"].action == "planned"
    for dag_id, cause in CAUSES.items():
        assert (outcomes[dag_id].action, cause in outcomes[dag_id].reason) == ("none", True)


@pytest.mark.parametrize(
    ("fails", "action", "load"),
    [
        (lambda dags: "b" in dags and dags["b"].schedule, "none", "abcd"),
        (lambda dags: "b" in dags, "failed", "acd"),
        (lambda dags: "a" in dags and "b" in dags, "failed", "acd"),
    ],
    ids=["as it is declared", "even as bare load", "only beside another"],
)
def test_an_unforeseen_fault_costs_only_its_dag(deployment, monkeypatch, fails, action, load):
    deployment.write(f"""{IMPORTS}
edgesched(long_task_last('a')), edgesched(small('b', schedule='@daily')), small('c'), small('d')""")
    deployment.run("a", LONG_LAST, 2)
    for dag_id in "bcd":
        deployment.run(dag_id, {"t": 50}, 2, beside=0)
    usual = model.find_links
    monkeypatch.setattr(
        model, "find_links", lambda dags, *rest: 1 / 0 if fails(dags) else usual(dags, *rest)
    )
    outcomes = deployment.refresh()
    assert (outcomes["a"].action, outcomes["b"].action) == ("planned", action)
    assert "ZeroDivisionError" in outcomes["b"].reason
    assert {run.dag for run in deployment.model().days[-1].runs} == set(load)


def test_a_fault_in_planning_costs_only_the_dags_planned_together(deployment, cli, monkeypatch):
    deployment.pool("other", 2)
    deployment.write("edgesched(long_task_last('a')), edgesched(long_task_last('b', 'other'))")
    deployment.run("a", LONG_LAST, 2)
    deployment.run("b", LONG_LAST, 2, beside=0)
    usual = planner.make_plan
    monkeypatch.setattr(
        planner,
        "make_plan",
        lambda problem, *rest: 1 / 0 if "b" in problem.deployment.dag_index else usual(problem, *rest),
    )  # fmt: skip
    for question in ([], ["--pool", "two=3"]):
        code, printed, said = cli("analyze", *question)
        assert (code, "shorter" in printed) == (0, True)
        assert "planning b failed (ZeroDivisionError" in " ".join((printed + said).split())
    assert {d: o.action for d, o in deployment.refresh().items()} == {"a": "planned", "b": "failed"}


@pytest.mark.parametrize("needs_a_dag", [False, True])
def test_a_fault_that_every_dag_meets_is_blamed_on_none(deployment, monkeypatch, needs_a_dag):
    deployment.write("long_task_last('a'), long_task_last('b')")
    usual = model.find_links
    monkeypatch.setattr(
        model,
        "find_links",
        lambda dags, *rest: 1 / 0 if dags or not needs_a_dag else usual(dags, *rest),
    )
    with pytest.raises(ZeroDivisionError):
        deployment.survey()


def test_a_passing_fault_costs_no_dag_its_plan(planned, monkeypatch):
    usual, divisors = model.find_links, count()
    monkeypatch.setattr(model, "find_links", lambda *given: 1 / next(divisors) and usual(*given))
    assert planned.refresh()["d"].action == "kept"


def test_a_dag_that_becomes_odd_loses_its_plan(planned, warnings):
    dags = planned.write("edgesched(long_task_last('d', tags=['edgesched:importance:x']))")
    assert (tags.PLANNED in dags["d"].tags, len(warnings)) == (False, 1)
    assert planned.refresh()["d"].action == "none"
    assert planned.stored("d").plan is None


def test_a_dag_that_cannot_be_loaded_does_not_stop_the_page_of_another(planned, cli, tmp_path):
    planned.write("edgesched(long_task_last('d')), long_task_last('e', schedule='@daily')")
    planned.sql(
        """update serialized_dag set data = replace(cast(data as text), '"UTC"', '"Mars/Base"')"""
        f"""{"::jsonb" * is_postgres()} where dag_id = 'e'"""
    )
    code, _, said = cli("report", "d", "--output", tmp_path / "d.html")
    assert code == 0
    assert "e could not be read" in said
    assert "Mars/Base" in said


def is_postgres():
    from airflow import settings

    return settings.engine.dialect.name == "postgresql"


def test_a_parked_dag_that_is_started_by_hand_still_gets_a_plan(deployment, cli):
    deployment.write("edgesched(long_task_last('d', schedule='0 0 30 2 *'))")
    deployment.run("d", LONG_LAST, 2)
    _, printed, said = cli("refresh")
    assert (printed.startswith("d: planned"), "'0 0 30 2 *' never fires" in said) == (True, True)


def test_airflow_agrees_on_which_crons_fire(deployment):
    schedules = ["'0 0 30 2 *'", SEVERAL, "'0 0 29 2 *'", "'0 0 31 * *'"]
    deployment.write(IMPORTS + "\n".join(f"small('d{n}', schedule={s})" for n, s in enumerate(schedules)))  # fmt: skip
    dags = [deployment.source.structure(f"d{n}") for n in range(len(schedules))]
    assert [dag.next_run is None for dag in dags] == [True, True, False, False]
    assert [dead_cron(dag) for dag in dags] == ["0 0 30 2 *", "0 0 31 4 *", None, None]
    assert Timetable.of(dags[0]).between(time.time(), time.time() + 400 * DAY) == []
