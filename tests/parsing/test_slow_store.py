"""A store that hangs. It hangs until the DAG file has gone on, so no test here races a clock."""

import os
import selectors
import signal
import socket
import subprocess
import sys
import textwrap
import threading
import uuid
import zipfile
from inspect import signature
from types import SimpleNamespace

import pytest
import structlog

from airflow_edgesched.parsing import channel, patience
from airflow_edgesched.store import tags
from airflow_edgesched.store.record import Edges, Handover, Record, StoredPlan, keyed
from tests.deployment import HEADER

USUAL_SECONDS = patience._MOST_SECONDS
PLAN = StoredPlan(keyed({"a": 7}), 1.0, Edges(), None, None)
RECORDS = Record("", plan=PLAN).variables("d0")
THREE_DAGS = """
import logging
from airflow.sdk import Variable

said, handler = [], logging.Handler(logging.WARNING)
handler.emit = lambda record: said.append(record.getMessage())
logging.getLogger("airflow_edgesched").addHandler(handler)
for n in range(3):
    with DAG(f"d{n}") as d:
        op("a")
    edgesched(d, mode="edges")
"""


def parse_in_a_dag_processor(folder, code, variable, count=None):
    """Returns the DAGs that Airflow's own process delivers, with a stand-in for its API client."""
    from airflow.dag_processing.processor import DagFileProcessorProcess
    from airflow.sdk.api.datamodels._generated import VariableResponse
    from airflow.sdk.exceptions import ErrorType
    from airflow.sdk.execution_time.comms import ErrorResponse

    def get(key):
        if (value := variable(key)) is None:
            return ErrorResponse(error=ErrorType.VARIABLE_NOT_FOUND)
        return VariableResponse(key=key, value=value)

    (path := folder / "dags.py").write_text(HEADER + code)
    names = {"bundle_name": "dags-folder", "dag_file_rel_path": path.name}
    client = SimpleNamespace(
        variables=SimpleNamespace(get=get), task_instances=SimpleNamespace(get_count=count)
    )
    with selectors.DefaultSelector() as selector, (folder / "log").open("wb") as log:
        if "bundle_name" not in signature(DagFileProcessorProcess.start).parameters:
            names = {}
        else:
            names["subprocess_logs_to_stdout"] = False
        process = DagFileProcessorProcess.start(
            id=uuid.uuid4(), path=path, bundle_path=folder, callbacks=[], client=client,
            selector=selector, logger=structlog.get_logger(), logger_filehandle=log, **names,
        )  # fmt: skip
        while not process.is_ready:
            process._service_subprocess(0.1)
    result = process.parsing_result
    assert (process._exit_code, result.import_errors or {}) == (0, {})
    return {dag.dag_id: dag.data["dag"] for dag in result.serialized_dags}


def planned_in(dags):
    return [dag_id for dag_id, dag in dags.items() if tags.PLANNED in dag.get("tags", ())]


@pytest.fixture
def gone_on():
    """Code for a DAG file to say that it is past the decorator, and a function that waits for it."""
    read, write = os.pipe()
    yield f"import os; os.write({write}, b'go on')\n", lambda: os.read(read, 1)
    os.close(read), os.close(write)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(patience, "_MOST_SECONDS", 0.5)


@pytest.fixture
def forever():
    yield (event := threading.Event()).wait
    event.set()


CLOCK_STANDS_UNTIL_IT_ASKS = """
import time, types
from airflow_edgesched.parsing import channel, patience

began = []
def sendall(self, frame, usual=channel._Channel.sendall):
    usual(self, frame)
    began.append(time.monotonic())
channel._Channel.sendall = sendall
channel.time = patience.time = types.SimpleNamespace(
    monotonic=lambda: time.monotonic() - began[0] if began else 0.0
)
"""
REPORT = 'with DAG("report", description=f"{len(said)} %s", doc_md="x" * 2_000_000): op("a")\n'
ASKS_AGAIN = REPORT % "{Variable.get('first')} {Variable.get('second')}"


@pytest.mark.smoke
def test_a_store_that_answers_gives_the_plan(tmp_path):
    stored = RECORDS | {"first": "1st", "second": "2nd"}
    dags = parse_in_a_dag_processor(tmp_path, THREE_DAGS + ASKS_AGAIN, stored.get)
    assert (planned_in(dags), dags["report"]["description"]) == (["d0"], "0 1st 2nd")


@pytest.mark.smoke
@pytest.mark.parametrize(
    ("late", "rest", "expected"),
    [
        pytest.param(*RECORDS.values(), ASKS_AGAIN, "1 1st 2nd", id="a plan"),
        pytest.param(None, ASKS_AGAIN, "1 1st 2nd", id="not found"),
        pytest.param("x" * 2_000_000, REPORT % "only", "1 only", id="more than the socket holds"),
    ],
)
def test_a_late_answer_reaches_nobody(tmp_path, gone_on, impatient, late, rest, expected):
    (go_on, wait), asked = gone_on, []

    def variable(key):
        if not key.startswith("edgesched_"):
            return {"first": "1st", "second": "2nd"}[key]
        asked.append(key)
        wait()
        return late

    code = CLOCK_STANDS_UNTIL_IT_ASKS + THREE_DAGS + go_on + rest
    dags = parse_in_a_dag_processor(tmp_path, code, variable)
    assert (planned_in(dags), dags["report"]["description"]) == ([], expected)
    assert len(asked) == 1


@pytest.mark.smoke
def test_a_secrets_backend_that_wakes_late_asks_nothing_more(tmp_path, impatient):
    hangs = textwrap.dedent("""
        import threading
        from airflow.secrets.environment_variables import EnvironmentVariablesBackend

        wake = threading.Event()
        def get_variable(self, key, **_):
            if key.startswith("edgesched_"):
                wake.wait()
        EnvironmentVariablesBackend.get_variable = get_variable
    """)
    wakes = "wake.set(), [t.join() for t in threading.enumerate() if t.name == 'edgesched-read']\n"
    asked = []
    dags = parse_in_a_dag_processor(
        tmp_path, hangs + THREE_DAGS + wakes + ASKS_AGAIN, lambda key: asked.append(key) or key
    )
    assert (dags["report"]["description"], asked) == ("1 first second", ["first", "second"])


@pytest.mark.smoke
def test_a_late_count_of_runs_leaves_the_dag_as_written(tmp_path, gone_on):
    from airflow.dag_processing import processor
    from airflow.sdk.execution_time.comms import TICount

    if not hasattr(processor, "GetTICount"):
        pytest.skip("this version's DAG processor is never asked about runs")
    (go_on, wait), handover = gone_on, Handover(Edges.of([("a", "b")], "old"), False, 0, 0)
    stored = Record("", plan=PLAN, handover=handover).variables("d0")
    impatient_once_read = textwrap.dedent("""
        from airflow_edgesched.parsing import decorator, patience

        def edges_to_apply(*arguments, usual=decorator.edges_to_apply):
            patience._MOST_SECONDS = 0.5
            from airflow_edgesched.parsing.read_plans import _parse
            _parse.patience = patience.Patience()
            return usual(*arguments)
        decorator.edges_to_apply = edges_to_apply
    """)
    dags = parse_in_a_dag_processor(
        tmp_path,
        impatient_once_read + THREE_DAGS + go_on + ASKS_AGAIN,
        (stored | {"first": "1st", "second": "2nd"}).get,
        lambda *_, **__: wait() and TICount(count=0),
    )
    assert (planned_in(dags), dags["report"]["description"]) == ([], "1 1st 2nd")


@pytest.mark.smoke
def test_an_answer_that_stops_half_way_is_dropped_whole(monkeypatch, impatient):
    from airflow.sdk.execution_time import comms, task_runner

    def answer(request, value):
        body = comms.VariableResult(key="k", value=value).model_dump()
        return comms._ResponseFrame(id=request, body=body).as_bytes()

    ours, theirs = socket.socketpair()
    with ours, theirs:
        decoder = comms.CommsDecoder(socket=ours)
        monkeypatch.setattr(task_runner, "SUPERVISOR_COMMS", decoder, raising=False)
        theirs.sendall(answer(5, "late")[:9])
        sent = threading.Event()

        def ask():
            channel._caller.deadline += 3600  # A busy machine must not keep it from asking.
            decoder.socket.sendall(comms._RequestFrame(id=5, body={}).as_bytes())
            channel._caller.deadline -= 3600
            sent.set()
            return decoder._get_response()

        with pytest.raises(patience.TooSlowError):
            patience.Patience().wait_for(ask)
        sent.wait()
        theirs.sendall(answer(5, "late")[9:] + answer(6, "own"))
        decoder.id_counter = iter([6])
        assert decoder.send(comms.GetVariable(key="k")).value == "own"


@pytest.mark.parametrize(
    ("timeout", "alarm", "seconds"),
    [(30, 0, 10), (0, 0, 10), (600, 600, 10), (6, 0, 2), (30, 3, 1)],
)
def test_most_of_the_import_timeout_is_left_to_the_file(monkeypatch, timeout, alarm, seconds):
    monkeypatch.setattr(patience, "_MOST_SECONDS", USUAL_SECONDS)
    monkeypatch.setenv("AIRFLOW__CORE__DAGBAG_IMPORT_TIMEOUT", str(timeout))
    monkeypatch.setattr(signal, "getitimer", lambda which: (alarm, 0))
    assert patience.Patience()._seconds_left() == pytest.approx(seconds)


def test_slow_answers_add_up(monkeypatch):
    clock, waiting = SimpleNamespace(now=0), patience.Patience()
    monkeypatch.setattr(patience, "_MOST_SECONDS", USUAL_SECONDS)
    monkeypatch.setattr(patience, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def four_seconds():
        clock.now += 4

    waiting.wait_for(four_seconds), waiting.wait_for(four_seconds)
    with pytest.raises(patience.TooSlowError):
        waiting.wait_for(four_seconds)


@pytest.mark.parametrize("how", ["decorator", "include", "zip"])
def test_a_file_waits_and_warns_once(deployment, warnings, monkeypatch, impatient, forever, how):
    from airflow.sdk import Variable

    monkeypatch.setattr(Variable, "get", lambda key, default: forever())
    code = "for n in range(5): edgesched(long_task_last(f'd{n}'))"
    if how == "include":
        monkeypatch.setenv("AIRFLOW__EDGESCHED__INCLUDE", "*")
        code = code.replace("edgesched", "")
    if how == "zip":
        with zipfile.ZipFile(deployment.folder / "dags.zip", "w") as archive:
            archive.writestr("zipped_dags.py", HEADER + code)
    else:
        (deployment.folder / "dags.py").write_text(HEADER + code)
    # A tool may parse while it is being imported itself, and is then no DAG file.
    exec("deployment.parse()", {"__name__": "a_tool", "deployment": deployment})
    assert [dag.tags for dag in deployment.dags.values()] == [{tags.OPTED_IN}] * 5
    assert len(warnings) == 1
    assert "could not be read within" in warnings[0]


def test_the_next_parse_has_the_plan_again(planned, monkeypatch, forever):
    from airflow.sdk import Variable

    with monkeypatch.context() as patch:
        patch.setattr(patience, "_MOST_SECONDS", 0.1)
        patch.setattr(Variable, "get", lambda key, default: forever())
        assert tags.PLANNED not in planned.parse()["d"].tags
    assert tags.PLANNED in planned.parse()["d"].tags


def test_reserialize_ends_while_the_variables_are_locked(deployment):
    from airflow import settings
    from sqlalchemy import text

    if settings.engine.dialect.name != "postgresql":
        pytest.skip("only PostgreSQL locks a single table")
    code = "patience._MOST_SECONDS = 2\nedgesched(long_task_last('d'))"
    (deployment.folder / "dags.py").write_text(
        f"{HEADER}from airflow_edgesched.parsing import patience\n{code}"
    )
    with settings.engine.begin() as connection:
        connection.execute(text("lock table variable"))
        command = [sys.executable, "-m", "airflow", "dags", "reserialize"]
        ended = subprocess.run(command, capture_output=True, text=True, check=True, timeout=600)
    assert (ended.stdout + ended.stderr).count("could not be read within") == 1
    assert deployment.source.dags()["d"].tags == {tags.OPTED_IN}
