"""Values that would silently mean something else than their author meant."""

import pytest

from airflow_edgesched.store import tags
from tests.deployment import LONG_LAST


def test_an_ambiguous_argument_is_refused_with_what_to_write(deployment, warnings):
    advice = {
        "deadline='7.30'": '"07:30"',
        "deadline=7.3": '"07:30"',
        "deadline=' 23.59 '": '"23:59"',
        "deadline='0730'": '"07:30"',
        "deadline='7,30'": '"07:30"',
        "deadline='7h30'": '"7h30m"',
        "deadline=6": '"06:00"',
        "deadline='1.75'": '"1h45m"',
        "allowed_delay=0.25": '"25%"',
        "allowed_delay='.5'": '"50%"',
        "allowed_delay=1.5": '"1.5h"',
    }
    dags = deployment.write(
        "\n".join(f"edgesched(long_task_last('d{n}'), {given})" for n, given in enumerate(advice))
    )
    assert [dag.tags for dag in dags.values()] == [set()] * len(advice)
    for warning, to_write in zip(warnings, advice.values(), strict=True):
        assert to_write in warning


def test_a_clear_argument_keeps_its_meaning(deployment, warnings):
    meanings = {
        "deadline=5400": "deadline:5400s",
        "deadline='1800'": "deadline:1800s",
        "deadline=90.25": "deadline:90s",
        "deadline=30": "deadline:30s",
        "deadline='7s'": "deadline:7s",
        "deadline='1.5h'": "deadline:5400s",
        "deadline=timedelta(seconds=7)": "deadline:7s",
        "deadline='7:30'": "deadline:07:30 UTC",
        "allowed_delay=0": "allowed_delay:0s",
        "allowed_delay=30.0": "allowed_delay:30s",
        "allowed_delay='0.25h'": "allowed_delay:900s",
        "allowed_delay='0.5%'": "allowed_delay:0.5%",
    }
    dags = deployment.write(
        "\n".join(f"edgesched(long_task_last('d{n}'), {given})" for n, given in enumerate(meanings))
    )
    found = [dags[f"d{n}"].tags - {tags.OPTED_IN} for n in range(len(meanings))]
    assert (found, warnings) == ([{f"edgesched:{tag}"} for tag in meanings.values()], [])


@pytest.mark.parametrize(
    ("setting", "value", "words"),
    [
        ("ALLOWED_DELAY", "d=0.25 *=1h", ["[edgesched] allowed_delay", '"25%"']),
        ("WORKERS", "defualt=4", ["[edgesched] workers", "'defualt'", "did you mean 'default'"]),
        ("WORKERS", "default+gpu=4", ["[edgesched] workers", "'gpu'"]),
        ("WORKERS", "default=4", []),
    ],
)
def test_a_doubtful_setting_gets_one_warning(deployment, monkeypatch, cli, setting, value, words):
    deployment.write("edgesched(long_task_last('d'))")
    deployment.run("d", LONG_LAST, 2)
    monkeypatch.setenv(f"AIRFLOW__EDGESCHED__{setting}", value)
    code, _, said = cli("status")
    assert (code, said.count("[edgesched]")) == (0, bool(words))
    assert all(word in " ".join(said.split()) for word in words)
    assert deployment.model().dags[0].allowed_delay == 0


@pytest.mark.smoke
@pytest.mark.parametrize("setting", ["refresh_schedule", "forecast_schedule"])
@pytest.mark.parametrize(
    ("value", "is_valid"),
    [
        *((text, False) for text in ("daily", "@dayly", "61 * * * *", "None", "0 0 30 2 *")),
        *((text, True) for text in ("@hourly", "@once", "15 3 * * mon")),
    ],
)
def test_a_bad_schedule_is_named_and_breaks_no_file(
    monkeypatch, warnings, setting, value, is_valid
):
    from airflow_edgesched import dags

    monkeypatch.setenv(f"AIRFLOW__EDGESCHED__{setting.upper()}", value)
    dag = dags.maintenance_dag() if setting == "refresh_schedule" else dags.forecast_dag()
    dag.validate()
    assert (type(dag.timetable).__name__ != "NullTimetable") == is_valid
    assert [f"[edgesched] {setting} = {value!r}" in text for text in warnings] == [True] * (
        not is_valid
    )
