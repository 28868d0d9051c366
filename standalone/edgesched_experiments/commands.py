"""Declares `edgesched data`, `experiment` and `benchmark`."""

from airflow_edgesched.cli.command import Command, argument, count, switch

SYNTHETIC = switch("--synthetic", "use generated TPC-H-like DAGs even if the real data is present")

DATA = Command(
    "data",
    "Download the TPC-H stage graphs and test sequences into the user cache.",
    "edgesched_experiments.tpch.install:run",
    (
        argument("--checkout", metavar="FOLDER", help="read a clone of PPO-BiHyb, not the network"),
        argument("--mirror", metavar="URL", help="another server with that repository's files"),
    ),
)

EXPERIMENT = Command(
    "experiment",
    "Reproduce the paper's tables and figures. Run it again to go on after an interruption.",
    "edgesched_experiments.paper.run:run",
    (
        argument(
            "config",
            nargs="?",
            default="quick",
            metavar="CONFIG",
            help="a YAML file, quick or full",
        ),
        argument("--out", metavar="FOLDER", help="default: results/NAME"),
        SYNTHETIC,
    ),
    extra="experiments",
)

BENCHMARK = Command(
    "benchmark",
    "Measure the policy, the search, the planner and the plugin beside their baselines.",
    "edgesched_experiments.benchmarks.run:run",
    (
        argument(
            "suites",
            nargs="*",
            metavar="SUITE",
            help="nights, small, stability, deadlock, priorities, policy, search, planner, "
            "forecast (the default is these); deployment, celery, two_pools, scale, safety, paper "
            "(these start Airflow and PostgreSQL); pages (this needs Playwright and Chromium); "
            "scheduler (this runs Airflow's scheduler with stand-in workers); "
            "own_model (this needs the train extra)",
        ),
        switch("--quick", "a small sample with short budgets, to see that it runs"),
        argument("--dags", type=count, default=300, metavar="N", help="for safety (default 300)"),
        argument("--out", metavar="FOLDER", help="also write each table as Markdown and CSV"),
        SYNTHETIC,
    ),
    extra="experiments",
)
