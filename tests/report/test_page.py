import json
import shutil
from functools import cache

import numpy as np
import pytest

from airflow_edgesched.analysis.analyze import analyze_model
from airflow_edgesched.analysis.file_plans import as_deployment
from airflow_edgesched.files.workload_file import read_file, workload_document
from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.report.hiding import Hiding
from airflow_edgesched.report.page import dag_page, deployment_page
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.shapes import generate
from tests.deployment import LONG_LAST
from tests.workloads import starved

MARKUP = '</script><a href="//x">{{7*7}}</a>'


@pytest.fixture
def report(cli, tmp_path, least_search):
    def write(text, *options):
        (tmp_path / "w.json").write_text(text)
        assert cli("report", tmp_path / "w.json", "-o", tmp_path / "w.html", *options)[0] == 0
        return (tmp_path / "w.html").read_text()

    return write


@pytest.fixture
def browse(tmp_path):
    """Opens a page, and afterwards checks that it raised no error and fetched nothing."""
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium on PATH")
    trouble = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)

        @cache
        def tab(theme, charts):
            page = browser.new_page(color_scheme=theme, java_script_enabled=charts)
            page.on("pageerror", trouble.append)
            page.on(
                "console", lambda message: message.type == "error" and trouble.append(message.text)
            )
            page.on(
                "request",
                lambda request: request.url.startswith("http") and trouble.append(request.url),
            )
            return page

        def visit(html, theme="light", charts=True):
            """Without `charts` no script runs, which saves seconds."""
            (tmp_path / "page.html").write_text(html)
            page = tab(theme, charts)
            page.goto((tmp_path / "page.html").as_uri())
            if charts:
                page.wait_for_selector("body[data-ready]")
            return page

        yield visit
    assert trouble == []


def is_light(page):
    return page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(255, 255, 255)"


@pytest.fixture(scope="module")
def hundred_dags():
    random = np.random.default_rng(2)
    history = generate_deployment(random, 100, 2000, 1.5).with_deadlines().history(random, 4)
    return analyze_model(history, PlanOptions(0.2, Budget(evaluations=300)), (), False).report


def test_names_stay_text_and_edges_come_with_their_warning(report, browse):
    text = json.dumps(workload_document(starved()))
    for name in ("starved", "big", "p"):
        text = text.replace(f'"{name}"', json.dumps(MARKUP + name))
    page = browse(report(text, "--mode", "edges"), "dark")
    assert not is_light(page)
    assert MARKUP + "big " in page.locator("#timeline .ytick").all_text_contents()
    assert MARKUP + "starved" in page.text_content("h1")
    assert page.locator("a[href]").count() == 0
    assert "every retry" in page.text_content(".advice")


def test_two_thousand_tasks_are_paged_and_searched(browse, tmp_path):
    text = json.dumps(workload_document(generate(np.random.default_rng(1), 2000, "layers")))
    (tmp_path / "w.json").write_text(text.replace('"t1999"', f'"{"long_" * 20}the_end"'))
    deployment = as_deployment(read_file(tmp_path / "w.json"), "weights")
    options = PlanOptions(budget=Budget(evaluations=100), use_policy=False)
    (dag,) = analyze_model(deployment, options, (), False).report.dags.values()
    page = browse(dag_page(dag))
    assert page.text_content("#timeline-count") == "1 to 25 of 2000 tasks"
    page.click("#timeline-on")
    assert page.text_content("#timeline-count") == "26 to 50 of 2000 tasks"
    page.fill("#timeline-search", "the_end")
    assert page.text_content("#timeline .ytick").strip().endswith("long_the_end")
    assert is_light(page)


def test_a_hundred_dags_are_drawn_sorted_and_searched(hundred_dags, browse):
    page = browse(deployment_page(hundred_dags), "dark")
    assert not is_light(page)
    assert page.locator("#used .scatterlayer .trace").count() == 2
    assert page.locator("#deadlines tbody tr").count() == 100
    page.click("#dags th:text('As written')")
    times = page.eval_on_selector_all(
        "#dags td:nth-child(3)", "cells => cells.map(cell => +cell.dataset.value)"
    )
    assert times == sorted(times, reverse=True)
    page.fill("input[data-filters=dags]", "dag_007")
    assert page.locator("#dags tbody tr:visible").count() == 10
    page.fill("input[data-filters=dags]", "parallelism")
    assert page.is_visible("#dags-none")
    page.emulate_media(color_scheme="light")
    page.reload()
    page.wait_for_selector("body[data-ready]")
    assert (is_light(page), page.locator("#used .scatterlayer .trace").count()) == (True, 2)
    assert page.get_attribute("#dags th:text('As written')", "aria-sort") == "descending"
    page.set_viewport_size({"width": 700, "height": 900})
    assert page.locator("#dags tbody tr").first.bounding_box()["height"] < 40


def test_a_viewer_sees_only_readable_dags_in_names_and_in_totals(hundred_dags):
    from airflow_edgesched.analysis.summary import Summary

    shown = Hiding({"dag_0050"}, hundred_dags.dags).report(hundred_dags)
    page = deployment_page(shown, "/edgesched")
    assert [name for name in hundred_dags.dags if name in page] == ["dag_0050"]
    assert Summary(shown).means[0] == pytest.approx(
        hundred_dags.dags["dag_0050"].forecast.before.mean
    )
    limit = Summary(hundred_dags).limit
    assert Summary(shown).load(limit).sum() < Summary(hundred_dags).load(limit).sum() / 5


def test_a_hidden_dag_is_not_named_inside_a_limit(hundred_dags):
    report = hundred_dags.model_copy(deep=True)
    forecast, cap = report.dags["dag_0050"].forecast, "max_active_tis_per_dag (dag_0001/payroll)"
    forecast.limit.resource, forecast.waits = cap, {cap: 1e6}
    assert "payroll" in dag_page(report.dags["dag_0050"])
    shown = Hiding({"dag_0050"}, report.dags).report(report)
    for page in (deployment_page(shown), dag_page(shown.dags["dag_0050"])):
        assert ("payroll" in page, "dag_0001" in page) == (False, False)


def test_a_permission_check_names_the_team_of_the_dag(deployment, monkeypatch):
    from airflow_edgesched.report import app

    class OneTeam:
        def get_authorized_dag_ids(self, user):
            return {"of_a_team"}

        def is_authorized_dag(self, details, user, **_):
            return details.team_name == user

    deployment.write("long_task_last('of_a_team')")
    monkeypatch.setattr(app, "get_auth_manager", OneTeam)
    deployment.sql("insert into team (name) values ('finance')")
    deployment.sql(
        "insert into dag_bundle_team (dag_bundle_name, team_name) values ('dags-folder', 'finance')"
    )
    try:
        assert ["of_a_team" in app._Readable(user) for user in ("finance", None)] == [True, False]
    finally:
        deployment.sql("delete from dag_bundle_team")
        deployment.sql("delete from team")


def test_the_tab_shows_real_runs_and_why_one_ended(planned, browse):
    from airflow_edgesched.monitor.live import live_status

    planned.run("d", LONG_LAST)
    status, *view = live_status(planned.source, "d")
    page = browse(dag_page(status.report, *view))
    assert page.locator("#runs .point").count() == 4
    assert page.locator("#latest .ytick").count() == 7
    said = page.text_content("#chain-text")
    assert said.startswith(f"{view[1].run.run_id} took 10 min")
    assert "as of" in page.text_content("body")
    assert page.locator("#later tbody tr").count() > 0


def test_the_views_without_a_plan(deployment):
    def page():
        return dag_page(deployment.status("d").report, mount="/edgesched")

    deployment.write("long_task_last('d')")
    assert "has not opted in" in page()
    deployment.write("edgesched(long_task_last('d', 'default_pool'))")
    assert "not been refreshed" in page()
    deployment.refresh()
    assert "No history" in page()
    deployment.run("d", LONG_LAST)
    deployment.refresh()
    assert "No gain" in page()
    assert "With the plan" not in page()


def test_a_report_for_a_dag_that_has_not_opted_in_is_a_preview(deployment, cli, tmp_path):
    deployment.write("long_task_last('d')")
    deployment.run("d", LONG_LAST)
    assert cli("report", "d", "-o", tmp_path / "d.html")[0] == 0
    assert "With the plan" in (tmp_path / "d.html").read_text()


def test_the_chance_of_being_later_is_in_the_dry_run_in_status_and_on_the_tab(deployment, cli):
    deployment.write("edgesched(long_task_last('d'))")
    deployment.run("d", LONG_LAST, 3)
    proposed = json.loads(cli("refresh", "--dry-run", "--json")[1].splitlines()[0])
    deployment.refresh()
    live = json.loads(cli("status", "--json")[1].splitlines()[0])
    assert 0 <= proposed["chance_later"] == live["chance_later"] < 0.1
    assert "the chance is under 1% (simulated)" in cli("status")[1]
    assert "Chance of being later" in dag_page(deployment.status("d").report)
