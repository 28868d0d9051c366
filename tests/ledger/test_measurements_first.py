"""Measured runs outrank the model, in what refresh does and in what the pages show."""

import json
from dataclasses import replace

import pytest

from airflow_edgesched.analysis.backtest import Backtest
from airflow_edgesched.analysis.stored_report import stored_report
from airflow_edgesched.analysis.summary import Summary
from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.monitor.live import live_report
from airflow_edgesched.planning.reasons import Cause, Reason
from airflow_edgesched.refresh.approval import approval_text
from airflow_edgesched.refresh.changes import ChangeSet, commit
from airflow_edgesched.refresh.rejudging import objection_to
from airflow_edgesched.refresh.run import propose
from airflow_edgesched.report.page import dag_page, deployment_page
from airflow_edgesched.store.record import keyed
from tests.deployment import LONG_LAST
from tests.ledger.company import SLOTS, open_company, restart_with

LONG_IN_THE_END = {f"{kind}{n}": 9 for kind in "ab" for n in range(3)} | {"long": 1}

# One night leaves it open whether `d` would be later for yielding, so its owner allows that.
ONE_YIELDS = """
with DAG("d", **nightly()) as d:
    [op(f"table{n}", pool="two") for n in range(3)] >> EmptyOperator(task_id="done")
with DAG("small", **nightly()): op("look", pool="two")
edgesched(d, allowed_delay=120)
"""


def lines(cli, *words):
    return [json.loads(line) for line in cli(*words, "--json")[1].splitlines()]


def store_instead(deployment, weights, dag_id="d"):
    """Stores what a refresh would whose model had been misled into these weights."""
    pending = propose(deployment.source, evaluations=50)

    def misled(decision):
        if decision.dag_id != dag_id:
            return decision
        old = decision.record.plan
        plan = replace(old, weights=keyed(weights), created=old.created + 1)
        return replace(
            decision, action="planned", record=replace(decision.record, plan=plan, previous=old)
        )

    changes = replace(pending.changes, decisions=[*map(misled, pending.changes.decisions)])
    replace(pending, changes=changes).store(deployment.source)
    deployment.parse()


@pytest.fixture
def on_time(deployment):
    """The DAG `d` missed its deadline as written, and has met it five times under its plan."""
    deployment.write("edgesched(long_task_last('d'), deadline=650)")
    deployment.run("d", LONG_LAST, 3)
    deployment.refresh(evaluations=50)
    deployment.run("d", LONG_LAST, 5)
    return deployment


@pytest.mark.parametrize(("runs", "traded"), [(0, True), (2, False)])
def test_a_deadline_that_is_being_met_is_not_traded_for_a_forecast(
    story, monkeypatch, runs, traded
):
    """The model is made to overlook the deadline, and so finds it better to let `other` go first."""
    story.pool("one", 1)
    story.write("""
        with DAG("d", **nightly()) as d: op("close", pool="one")
        with DAG("other", **nightly()) as other: op("look", pool="one") >> EmptyOperator(task_id="done")
        edgesched(d, deadline=320), edgesched(other)
    """)
    story.nights(2, {"close": 300, "look": 100})
    story.refresh()
    story.nights(runs)
    modelled = Survey.deployment

    def without_deadlines(self, *arguments):
        found = modelled(self, *arguments)
        days = [
            replace(d, runs=tuple(replace(r, deadline=None) for r in d.runs)) for d in found.days
        ]
        dags = [replace(dag, allowed_share=5.0) for dag in found.dags]
        return replace(found, days=tuple(days), dags=tuple(dags))

    monkeypatch.setattr(Survey, "deployment", without_deadlines)
    story.refresh()
    assert (story.weights("other")["look"] > story.weights("d")["close"]) == traded


def test_a_model_that_stops_fitting_changes_no_plan(on_time, monkeypatch):
    weights, misfit = on_time.weights("d"), Reason(Cause.NEIGHBOURS_MISFIT)
    monkeypatch.setattr(Backtest, "misfits", lambda self, dag_ids: dict.fromkeys(dag_ids, misfit))
    outcome = on_time.refresh()["d"]
    assert (outcome.action, on_time.weights("d")) == ("kept", weights)
    assert "its plan stays as it is, because the model does not fit" in outcome.reason


def test_a_new_plan_that_loses_a_deadline_gives_way_to_the_last_good_one(on_time, cli):
    """The new plan is no slower than as written, so only the deadline speaks against it."""
    good = on_time.weights("d")
    store_instead(on_time, LONG_IN_THE_END)
    on_time.run("d", LONG_LAST, 2)
    assert cli("status", "--check")[0] == 1
    outcome = on_time.refresh()["d"]
    assert (outcome.action, on_time.weights("d")) == ("withdrawn", good)
    assert "2 of 2 runs missed the deadline" in outcome.reason and "entry 1" in outcome.reason
    on_time.run("d", LONG_LAST, 3)
    assert (on_time.refresh()["d"].action, on_time.weights("d")) == ("kept", good)
    results = [line["dags"]["d"]["result"] for line in lines(cli, "history")]
    assert [(own["met"], own["missed"]) for own in results] == [(3, 0), (0, 2), (5, 0)]


def test_slow_plans_stay_until_a_person_lifts_a_cap_on_parallelism(open_story):
    story = open_company(open_story, "warehouse")
    story.edgesched("refresh", "--parallelism", str(SLOTS))
    story.parse()
    restart_with(story, SLOTS)
    story.nights(3, {"report": 700, "push": 700})
    planned = story.survey().plans
    said = story.edgesched("refresh").errors
    assert "do harm, but without them the cap on [core] parallelism would do more" in said
    assert (story.survey().plans.keys(), story.edgesched("status", "--check").code) == (
        planned.keys(),
        1,
    )


def test_apply_does_not_trade_a_deadline_that_is_being_met_either(on_time):
    survey = on_time.survey()
    worse = {"d": replace(survey.plans["d"], weights=keyed(on_time.weights("d") | {"long": 2}))}
    assert objection_to(survey, worse) is None
    assert "being met" in objection_to(survey, worse, leeway=survey.experience().leeway)


def test_more_data_after_a_new_plan_is_not_its_doing(on_time):
    store_instead(on_time, on_time.weights("d") | {"b0": -5})
    on_time.run("d", {task: 1.3 * seconds for task, seconds in LONG_LAST.items()}, 3)
    assert on_time.refresh()["d"].action != "withdrawn"


def test_rollback_to_a_number_restores_that_entry_and_shows_its_plan(on_time, cli):
    good = on_time.weights("d")
    store_instead(on_time, LONG_IN_THE_END)
    (entry, _) = lines(cli, "history")
    assert entry["dags"]["d"]["weights"]["long"] == [good["long"], 1]
    assert entry["dags"]["d"]["before"] == {"runs": 5, "median": 600, "met": 5, "missed": 0}
    assert f"long from 1 to {good['long']}" in deployment_page(live_report(on_time.source), "/")
    assert cli("rollback", "--to", 7)[0] == 2
    assert cli("rollback", "--to", 1)[0] == 0
    assert (on_time.refresh()["d"].action, on_time.weights("d")) == ("held", good)
    assert cli("rollback", "--to", 2)[0] == cli("rollback", "--all")[0] == 0
    on_time.parse()
    assert on_time.weights("d")["long"] == 1


def test_the_previous_plans_come_back_with_their_forecast(on_time, cli):
    good = on_time.weights("d")
    store_instead(on_time, LONG_IN_THE_END)
    assert cli("rollback", "--all")[0] == 0
    on_time.parse()
    shown = on_time.status("d").report
    assert (on_time.weights("d"), shown.state) == (good, "live")
    assert shown.forecast.after.median == pytest.approx(600, abs=5)
    assert "Changed weights" in dag_page(shown, mount="/edgesched")


def test_a_dag_that_gained_from_anothers_plan_is_told_of_its_rollback(story):
    story.write(ONE_YIELDS)
    story.nights(1, {"table0": 300, "table1": 300, "table2": 300})
    story.refresh()
    story.run_for(hours=1, minutes=2)
    story.refresh()  # `small` has ended, but cannot be replayed before `d` has.
    story.run_for(hours=22, minutes=58)
    story.pool("default_pool", 100)
    assert "small gained from plans that were taken back" in story.edgesched("rollback", "d").output
    story.parse()
    saved = story.edgesched("status", "--summary", "--json").lines[0]["saved_seconds"]
    story.nights(1)
    assert story.edgesched("status", "--summary", "--json").lines[0]["saved_seconds"] == saved > 200
    (small,) = story.edgesched("status", "small", "--json").lines
    assert (small["runs_before"], small["runs_after"]) == (2, 1)
    assert "gained from plans that were taken back" in small["notes"][0]


def test_last_nights_plan_does_not_make_tonights_runs_planned(story):
    story.write(ONE_YIELDS)
    story.nights(1, {"table0": 300, "table1": 300, "table2": 300})
    story.refresh()
    story.nights(1)
    story.write(ONE_YIELDS.replace('"done"', '"done", priority_weight=2'))
    story.nights(1)
    assert [run.order for run in story.survey().ledger.runs("small")] == [
        "author",
        "plan",
        "author",
    ]


def test_a_mix_of_old_and_new_plans_passes_the_gate(planned, cli):
    """The plan before was for durations that `d` no longer has, and never ran beside that of `e`."""
    planned.write("edgesched(long_task_last('d')), edgesched(long_task_last('e'))")
    planned.sql("delete from task_instance")
    planned.run("d", {"a0": 100, "a1": 100, "a2": 100, "b0": 1, "b1": 1, "b2": 600, "long": 400}, 2)
    planned.run("e", LONG_LAST, 2, beside=30_000)
    assert {own.action for own in planned.refresh(evaluations=300).values()} == {"planned"}
    said = cli("rollback", "d")[1]
    assert "runs as written (the previous plan cannot come back: it would make d finish" in said


def test_a_forecast_that_runs_have_refuted_is_not_shown_as_a_chance(on_time, cli):
    on_time.refresh()
    on_time.run("d", LONG_LAST | {"long": 680}, 4)
    for _ in ("before a refresh", "and after one"):
        report = live_report(on_time.source)
        page = deployment_page(report, "/edgesched")
        assert (">met 0 of 4 lately<" in page, ">100%<" in page) == (True, False)
        assert len(Summary(report).at_risk) == 1
        assert lines(cli, "status")[0]["deadline"]["chance_after"] == 0
        assert "0 of 4" in dag_page(report.dags["d"], mount="/edgesched")
        on_time.refresh()


def test_a_deadline_that_is_always_met_is_not_shown_at_risk(on_time, cli):
    def pessimistic(snapshot):
        report = stored_report(snapshot.variables)
        report.dags["d"].forecast.deadline.chance_after = 0.2
        return ChangeSet({}, {}, snapshot.ledger, report=report), None

    commit(on_time.source, pessimistic)
    assert lines(cli, "status")[0]["deadline"]["measured"] == "5 of 5"
    assert (Summary(live_report(on_time.source)).at_risk, cli("status", "--check")[0]) == ([], 0)


def test_the_curve_has_the_mean_that_stands_beside_it(on_time):
    on_time.run("d", LONG_LAST | {"long": 3000})
    on_time.refresh(resume=True)
    summary = Summary(live_report(on_time.source))
    curve, (offer,) = summary.curve, [own for own in summary.offers if own.total == 3]
    assert curve.before[curve.sizes.index(2)] == pytest.approx(summary.means[0], abs=0.1)
    assert curve.before[curve.sizes.index(3)] == pytest.approx(offer.mean, abs=0.1)


def test_the_approval_is_a_table_that_fits_mysqls_column_and_holds_only_text(on_time):
    (decision,) = propose(on_time.source, evaluations=50).changes.decisions
    many = [replace(decision, dag_id=f"dag_{n}", reason="a | [b](c) <i> _é_") for n in range(2000)]
    text = approval_text(many, many[-1:] + many[:1500])
    header, rule, first, *_, last = text.splitlines()[2:]
    assert (
        header == "| DAG | as written | live | proposed | chance later | why |"
        and rule.count("---") == 6
    )
    assert first.startswith("| dag_0 | ") and first.endswith(r" | a \| \[b\](c) \<i\> \_é\_ |")
    assert len(text.encode()) < 65_535 and last.startswith("There is no room for")
