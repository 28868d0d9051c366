"""REST shows the server's zone for every DAG, so the decorator passes on the DAG's own."""

import pendulum
import pytest

from airflow_edgesched.store import tags
from airflow_edgesched.store.time_zones import timetable_zone
from tests.deployment import HEADER

IMPORTS = """
import pendulum
from datetime import datetime, timezone
from airflow.sdk import Asset
try:
    from airflow.sdk import AssetOrTimeSchedule, CronTriggerTimetable, MultipleCronTriggerTimetable
except ImportError:
    from airflow.timetables.assets import AssetOrTimeSchedule
    from airflow.timetables.trigger import CronTriggerTimetable, MultipleCronTriggerTimetable
"""
CRON = "CronTriggerTimetable('30 2 * * *', timezone=%s)"
IN_TOKYO = "start_date=pendulum.datetime(2024, 1, 1, tz='Asia/Tokyo')"
ZONES = {
    f"schedule='@daily', {IN_TOKYO}": "Asia/Tokyo",
    f"schedule=None, {IN_TOKYO}": "Asia/Tokyo",
    f"schedule={CRON % repr('Europe/Berlin')}, {IN_TOKYO}": "Europe/Berlin",
    f"schedule={CRON % repr('utc')}, {IN_TOKYO}": "UTC",
    f"schedule={CRON % 'pendulum.FixedTimezone(-12600)'}": "-03:30",
    "schedule='@daily', start_date=datetime(2024, 1, 1, tzinfo=timezone(timedelta(hours=5)))": "+05:00",
    f"schedule=AssetOrTimeSchedule(timetable={CRON % repr('Asia/Kolkata')}, assets=[Asset('a')])": "Asia/Kolkata",
    "schedule=MultipleCronTriggerTimetable('0 1 * * *', '0 9 * * *', timezone='America/Lima')": "America/Lima",
}


@pytest.mark.smoke
@pytest.mark.parametrize("default", ["UTC", "Europe/Berlin"])
def test_only_a_zone_that_is_not_the_servers_gets_a_tag(monkeypatch, default):
    from airflow import settings
    from airflow.serialization import serialized_objects

    from airflow_edgesched.parsing.arguments import Arguments, mark

    stored = getattr(serialized_objects, "DagSerialization", None) or serialized_objects.SerializedDAG  # fmt: skip
    monkeypatch.setattr(settings, "TIMEZONE", pendulum.timezone(default))
    for options, zone in ZONES.items():
        exec(f"{HEADER}{IMPORTS}d = long_task_last('d', {options})", names := {})
        mark(names["d"], Arguments())
        assert names["d"].tags - {tags.OPTED_IN} == (
            set() if zone == default else {tags.TIME_ZONE + zone}
        )
        assert timetable_zone(stored.from_dict(stored.to_dict(names["d"]))) == zone


def test_the_database_gives_the_same_zone(deployment):
    dags = (f"edgesched(long_task_last('d{n}', {options}))" for n, options in enumerate(ZONES))
    deployment.write(IMPORTS + "\n".join(dags))
    for number, zone in enumerate(ZONES.values()):
        dag = deployment.source.structure(f"d{number}")
        assert dag.timezone == (tags.value_of(tags.TIME_ZONE, dag.tags) or "UTC") == zone
