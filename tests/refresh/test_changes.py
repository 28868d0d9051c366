"""A command may stop after any write, and another may run between any two."""

import itertools

import pytest

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.refresh import changes
from airflow_edgesched.refresh.rollback import rollback
from airflow_edgesched.refresh.run import propose
from tests.deployment import LONG_LAST

WRITES = "write_variables", "resize_pool", "delete_variables"


class KilledError(BaseException):
    pass


def kill():
    raise KilledError


@pytest.fixture
def pending(deployment, monkeypatch):
    """A refresh that would take the pool from 3 slots to 2, and has not written yet."""
    monkeypatch.setattr(changes, "PATIENCE", 0.0)
    deployment.write("edgesched(long_task_last('d'))")
    deployment.pool("two", 3)
    deployment.run("d", LONG_LAST, 3)
    return propose(deployment.source, pools={"two": 2}, evaluations=300)


def interrupted(source, command, after, then):
    """It calls `then` in place of write number `after`. It returns False if there are fewer."""
    count, happened = itertools.count(), []

    class Interrupting(type(source)):
        pass

    def wrapped(name):
        def write(self, *arguments):
            if next(count) == after:
                happened.append(True)
                then()
            getattr(source, name)(*arguments)

        return write

    for name in WRITES:
        setattr(Interrupting, name, wrapped(name))
    try:
        command(Interrupting())
    except (KilledError, EdgeschedError):
        assert happened
    return bool(happened)


def start_again(deployment):
    deployment.sql("delete from variable")
    deployment.pool("two", 3)


def whole(deployment):
    return deployment.source.pools()["two"].slots, bool(deployment.stored("d").plan)


def test_a_killed_refresh_is_noticed_and_can_be_undone_or_run_again(deployment, pending, cli):
    for writes in itertools.count(1):
        start_again(deployment)
        if not interrupted(deployment.source, pending.store, writes, kill):
            break
        assert whole(deployment) != (2, False)
        code, _, said = cli("status", "--check")
        assert (code, "interrupted" in said) == (1, True)
        if writes % 2:
            assert cli("refresh", "--pool", "two=2", "--evaluations", 300)[0] == 0
            assert (whole(deployment), cli("status", "--check")[0]) == ((2, True), 0)
        assert cli("rollback", "--all")[0] == 0
        assert (whole(deployment), cli("status", "--check")[0]) == ((3, False), 0)
    assert writes > 3


def test_a_killed_rollback_never_leaves_the_small_pool_without_plans(deployment, pending, cli):
    def roll_back(source):
        rollback(source, ["d"], with_pools=True)

    for writes in itertools.count(1):
        start_again(deployment)
        pending.store(deployment.source)
        if not interrupted(deployment.source, roll_back, writes, kill):
            break
        assert whole(deployment) != (2, False)
        assert cli("status", "--check")[0] == 1
        roll_back(deployment.source)
        assert (whole(deployment), cli("status", "--check")[0]) == ((3, False), 0)
    assert writes > 3


def test_a_rollback_between_any_two_writes_wins(deployment, pending, cli):
    def roll_back():
        rollback(deployment.source, ["d"], to_none=True, with_pools=True)

    for writes in itertools.count():
        start_again(deployment)
        if not interrupted(deployment.source, pending.store, writes, roll_back):
            break
        assert (whole(deployment), cli("status", "--check")[0]) == ((3, False), 0)


def test_a_refresh_that_is_taken_for_dead_leaves_a_whole_plan(deployment, pending, cli):
    def refresh():
        propose(deployment.source, pools={"two": 2}, evaluations=300).store(deployment.source)

    for writes in itertools.count(1):
        start_again(deployment)
        if not interrupted(deployment.source, pending.store, writes, refresh):
            break
        assert (whole(deployment), cli("status", "--check")[0]) == ((2, True), 0)
    assert writes > 3


def test_a_resize_leaves_an_audit_row(deployment, pending):
    pending.store(deployment.source)
    (extra,) = deployment.sql("select extra from log where event = 'edgesched_resize_pool'")
    assert '"slots": 2' in extra[0]


def test_variables_that_cannot_be_decrypted_are_not_overwritten(planned, cli):
    planned.sql("update variable set val = 'gAAAAABsealed', is_encrypted = true")
    code, _, said = cli("refresh")
    assert (code, "fernet_key" in said) == (1, True)
    assert set(planned.sql("select val from variable")) == {("gAAAAABsealed",)}


def test_a_refresh_of_one_dag_keeps_the_failure_of_another(deployment, monkeypatch):
    deployment.write("edgesched(long_task_last('a')), edgesched(long_task_last('b'))")
    deployment.run("b", LONG_LAST, 2)
    structure = deployment.source.structure
    with monkeypatch.context() as patch:
        patch.setattr(deployment.source, "structure", lambda d: structure(d) if d == "b" else 1 / 0)
        assert deployment.refresh()["a"].action == "failed"
    deployment.refresh("b")
    assert deployment.survey().state.failed == ["a"]


def test_a_pool_is_not_made_too_small_for_a_dag_that_has_never_run(deployment, cli):
    deployment.write("edgesched(long_task_last('d')), starved('idle')")
    deployment.run("d", LONG_LAST, 2)
    code, _, said = cli("refresh", "--pool", "two=1")
    assert (code, "idle.big needs 2 slots" in said) == (2, True)
