"""How soon the pages can be used, in a real browser."""

import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np

from airflow_edgesched.analysis.analyze import analyze_model
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.report.page import dag_page, deployment_page
from airflow_edgesched.scheduling.deployment import Deployment
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.shapes import generate
from edgesched_experiments.table import Table


def run(bench: Bench) -> Iterator[Table]:
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        raise EdgeschedError("Chromium is not on PATH")
    random, options = np.random.default_rng(2), PlanOptions(0.2, Budget(evaluations=1000))
    many = generate_deployment(random, 100, 2000, 1.5).with_deadlines().history(random)
    wide = Deployment.of(generate(random, 2000, "layers"))
    reports = [analyze_model(own, options, with_advice=False).report for own in (many, wide)]
    pages = {
        "the deployment, 100 DAGs with 2,000 tasks": deployment_page(reports[0]),
        "one DAG of 2,000 tasks": dag_page(reports[1].dags[wide.name]),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser, file = (
            playwright.chromium.launch(executable_path=chromium),
            Path(folder, "page.html"),
        )
        for name, html in pages.items():
            file.write_text(html)
            seconds = []
            for _ in range(5):
                page, began = browser.new_page(), time.perf_counter()
                page.goto(file.as_uri())
                page.wait_for_selector("body[data-ready]")
                seconds.append(time.perf_counter() - began)
                page.close()
            rows.append([name, median(seconds)])
    yield Table(
        bench.title("Until a page is drawn, median of five", "measured"), ("page", "seconds"), rows
    )
