from datetime import UTC, datetime

import pytest

from airflow_edgesched.store.deadlines import deadline_of

ALERT = "deadline=DeadlineAlert(DeadlineReference.%s, timedelta(hours=2), AsyncCallback('asyncio.sleep'))"
BERLIN = "start_date=pendulum.datetime(2026, 1, 1, tz='Europe/Berlin')"


@pytest.mark.parametrize(
    ("of_dag", "ours", "due", "hours"),
    [
        ("", "deadline=timedelta(hours=3)", "2026-06-01T02:00", 3),
        ("", "deadline='90m'", "2026-06-01T02:00", 1.5),
        ("", "deadline=time(7, 30)", "2026-06-01T02:00", 5.5),
        ("", "deadline='07:30'", "2026-06-01T08:00", 23.5),
        (BERLIN, "deadline='07:30'", "2026-03-27T23:00", 7.5),
        (BERLIN, "deadline='07:30'", "2026-03-28T23:00", 6.5),  # The clocks go forward.
        (BERLIN, "deadline='07:30'", "2026-10-24T22:00", 8.5),  # And back.
        (BERLIN, "deadline='02:30'", "2026-03-28T23:00", 2.5),  # That time does not exist.
        (
            BERLIN,
            "deadline=time(7, 30, tzinfo=timezone(timedelta(hours=-5)))",
            "2026-06-01T02:00",
            10.5,
        ),
        (ALERT % "DAGRUN_QUEUED_AT", "", "2026-06-01T02:00", 2),
        (ALERT % "DAGRUN_LOGICAL_DATE", "", "2026-06-01T02:00", 1),
        (ALERT % "FIXED_DATETIME(pendulum.datetime(2026, 6, 1, 5))", "", "2026-06-01T02:00", 5),
        (ALERT % "DAGRUN_QUEUED_AT", "deadline='3h'", "2026-06-01T02:00", 3),
    ],
)
def test_each_form_of_deadline(deployment, warnings, of_dag, ours, due, hours):
    deployment.write(f"""
        import pendulum
        from datetime import time, timezone
        from airflow.sdk import AsyncCallback, DeadlineAlert, DeadlineReference
        edgesched(long_task_last("d", {of_dag}), {ours})
    """)
    moment = datetime.fromisoformat(due).replace(tzinfo=UTC).timestamp()
    found = deadline_of(deployment.source.dags()["d"].tags, moment, moment - 3600, 0)
    assert (found.seconds / 3600, warnings) == (hours, [])
