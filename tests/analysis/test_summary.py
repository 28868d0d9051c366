"""The figures of a whole deployment, from reports that are set by hand."""

import pytest

from airflow_edgesched.analysis.report import DagReport, Report
from airflow_edgesched.analysis.summary import Summary
from airflow_edgesched.ledger.runs import Gain, Run


def summary(unavoidable_delay=3.0, **seconds):
    """Each DAG has four runs, which take these seconds as written and as planned."""
    dags = {}
    for dag_id, (as_written, planned) in seconds.items():
        run = Run(run_id="", start=0, seconds=planned, order="plan", replayed=(as_written, planned))
        gain = Gain.of(4 * [run])
        dags[dag_id] = DagReport(dag_id=dag_id, gain=gain)
    return Summary(Report(dags=dags, unavoidable_delay=unavoidable_delay))


def test_the_gain_is_a_share_of_all_run_time():
    assert summary(a=(900, 450), b=(100, 150)).replayed.share == pytest.approx(0.4)


def test_slower_means_later_as_the_planner_promises_it():
    found = summary(within=(1000, 1040), beyond=(1000, 1060), worst=(100, 120), brief=(10, 12))
    assert [dag.dag_id for dag in found.slower] == ["worst", "beyond"]
    assert [dag.dag_id for dag in summary(30, worst=(100, 120)).slower] == []
