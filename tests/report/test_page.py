import json
from html.parser import HTMLParser

import numpy as np
import pytest

from airflow_edgesched.files.workload_file import workload_document
from airflow_edgesched.refresh.status import stored_status
from airflow_edgesched.report.page import render_page
from edgesched_experiments.shapes import generate
from tests.deployment import LONG_LAST
from tests.workloads import starved

MARKUP = '<script>alert("x")</script>{{7*7}}'


def elements(html):
    found, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(html)
    return found


@pytest.fixture
def report(cli, tmp_path):
    def write(text, *options):
        (tmp_path / "w.json").write_text(text)
        assert cli("report", tmp_path / "w.json", "-o", tmp_path / "w.html", *options)[0] == 0
        return (tmp_path / "w.html").read_text()

    return write


def test_names_stay_text_and_nothing_is_fetched(report):
    text = json.dumps(workload_document(starved()))
    for name in ("starved", "big", "p"):
        text = text.replace(f'"{name}"', json.dumps(MARKUP + name))
    html = report(text, "--mode", "edges")
    assert "Added edges" in html
    assert "&lt;script&gt;alert(&#34;x&#34;)&lt;/script&gt;{{7*7}}big" in html
    for tag, attributes in elements(html):
        assert tag != "script"
        assert not {"src", "href"} & attributes.keys()


def test_two_thousand_tasks_fit_the_same_height(report):
    html = report(json.dumps(workload_document(generate(np.random.default_rng(1), 2000, "layers"))))
    charts = [a for tag, a in elements(html) if a.get("aria-label", "").startswith("Timeline")]
    assert charts
    assert all(float(chart["height"]) < 300 for chart in charts)


def test_the_views_without_a_plan(deployment):
    def page():
        return render_page(stored_status(deployment.stored("d")))

    deployment.write("long_task_last('d')")
    assert "does not use @edgesched" in page()
    deployment.write("edgesched(long_task_last('d', 'default_pool'))")
    assert "not been refreshed" in page()
    deployment.refresh()
    assert "No history" in page()
    deployment.run("d", LONG_LAST)
    deployment.refresh()
    assert "No gain" in page()
    assert "As written" in page()
    assert "Observed runs" in page()
    assert "with the plan" not in page().lower()
    deployment.write("edgesched(long_task_last('d'))")
    assert "stale plan" in page()


def test_a_report_for_a_dag_that_has_not_opted_in_is_a_preview(deployment, cli, tmp_path):
    deployment.write("long_task_last('d')")
    deployment.run("d", LONG_LAST)
    assert cli("report", "d", "-o", tmp_path / "d.html")[0] == 0
    assert "With the plan" in (tmp_path / "d.html").read_text()
