"""The headline's benchmark, which needs a process for each order."""

import csv

import pytest

pytestmark = pytest.mark.live


def test_the_quick_form_gains_on_airflows_scheduler(cli, tmp_path):
    code, printed, _ = cli("benchmark", "scheduler", "--quick", "--synthetic", "--out", tmp_path)
    assert (code, "Airflow's scheduler, with stand-in workers" in printed) == (0, True)
    written, planned = csv.DictReader((tmp_path / "scheduler-1.csv").read_text().splitlines())
    assert float(planned["share"]) < float(written["share"]) == 1
    later = csv.DictReader((tmp_path / "scheduler-2.csv").read_text().splitlines())
    assert (later.fieldnames[0], len(list(later))) == ("DAG", int(planned["DAGs later"]))
