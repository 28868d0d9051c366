"""Drawn sequences of what operators do. After each step, all our figures must be Airflow's own."""

import json
import random
from collections import Counter
from datetime import datetime
from statistics import median

import pytest

from airflow_edgesched.analysis.summary import Summary
from airflow_edgesched.clock import clock
from airflow_edgesched.monitor.live import live_report
from airflow_edgesched.monitor.status import NO_FORECAST_YET
from airflow_edgesched.refresh import maintenance
from airflow_edgesched.report.page import deployment_page
from tests.episodes import THREE_TASKS, mark_as_missing

DAG_FILE = """{three_tasks}
big = three_tasks("big", **nightly())
big.get_task("a0").priority_weight = {priority}
with DAG("small", **nightly()) as small:
    op("quick", pool="two")
edgesched(big, deadline={deadline}), edgesched(small)
"""
OTHER_FILE = """
with DAG("other", **nightly() | {{"start_date": datetime.fromisoformat("{since}")}}):
    op("look", pool="two")
"""
"""It begins anew whenever it comes back, or Airflow would make up for a night that it missed."""
SECONDS = {"a0": 350, "a1": 350, "long": 700, "quick": 60, "look": 40}
STEPS = {
    "run": 8, "parse": 4, "refresh": 4, "approve": 1, "reject": 1, "rollback": 1, "rollback_all": 1,
    "rollback_to": 1, "priority": 1, "deadline": 1, "other_file": 1, "resize": 1, "cap": 1,
}  # fmt: skip
EVERY_KIND = (
    "refresh run parse run deadline other_file cap run reject priority approve parse run "
    "rollback rollback_to resize rollback_all parse run"
)
"""The default sequence has each step at least once. `--sequences` draws long ones."""
_RUNS = """
    SELECT r.dag_id, r.run_after, max(t.end_date), s.data
    FROM dag_run r JOIN task_instance t USING (dag_id, run_id)
    JOIN serialized_dag s ON s.dag_version_id = r.created_dag_version_id
    WHERE r.run_after > ? GROUP BY r.id
"""


class Operator:
    """Takes the steps, and keeps what Airflow's tables say of each night."""

    def __init__(self, story, seed):
        self.story, self.random, self.nights = story, random.Random(seed), []
        self.edits, self.as_written, self.saved = {"priority": 1, "deadline": 900}, 2, 0.0
        self.by_entry, self.edited = [], False
        story.write(OTHER_FILE.format(since=story.now), "other.py")
        self._write()

    def run(self):
        since = f"{self.story.now:%Y-%m-%d %H:%M:%S}"
        self.story.nights(1, {t: s * self.random.uniform(0.95, 1.05) for t, s in SECONDS.items()})
        runs = {}
        for dag_id, due, end, data in self.story.sql(_RUNS, since):
            tags = json.loads(data)["dag"].get("tags", [])
            limit = [int(t.split(":")[2][:-1]) for t in tags if t.startswith("edgesched:deadline")]
            took = (datetime.fromisoformat(end) - datetime.fromisoformat(due)).total_seconds()
            runs[dag_id] = {"seconds": took, "planned": "edgesched:planned" in tags, "limit": limit}
        planned = any(run["planned"] for run in runs.values())
        resized = self.story.source.pools()["two"].slots != self.as_written
        self.nights.append(("after" if planned else "either" if resized else "before", runs))
        states = {line["dag_id"]: line["state"] for line in self._lines("status")}
        # A night surely belongs to the latest entry unless a plan was waiting for a parse, or an
        # edit has made one stale or brought it back.
        taken_up = not self.edited and all(
            (s == "live") == runs[d]["planned"] and s not in ("pending", "stale")
            for d, s in states.items()
        )
        latest = max((line["number"] for line in self._lines("history")), default=0)
        self.by_entry.append((latest if taken_up else None, runs))

    def parse(self):
        self.story.parse()

    def refresh(self):
        assert self.story.edgesched("refresh", "--resume").code == 0
        self.edited = False

    def cap(self):
        size = 5 - self.story.source.pools()["two"].slots
        code, _, said = self.story.edgesched("refresh", "--resume", "--pool", f"two={size}")
        assert code == 0 or "nothing was changed" in said

    def resize(self):
        self.as_written = 4 if self.as_written != 4 else 1
        self.story.pool("two", self.as_written)
        self.refresh()
        self.run()
        self.story.pool("two", 2)
        self.as_written = 2
        self.refresh()

    def reject(self):
        source = self.story.source
        self.story.run_for(seconds=1)
        histories = [maintenance.read(source, own) for own in maintenance.divide_reading(source)]
        shares = maintenance.divide_planning(source, histories)
        results = [maintenance.plan(histories, share) for share in shares]
        proposal = maintenance.store_what_needs_no_approval(source, histories, shares, results)[1]
        report = live_report(source)
        assert (report.as_of, Summary(report).not_replayed) == (pytest.approx(self._now, abs=1), 0)
        return proposal

    def approve(self):
        if proposal := self.reject():
            maintenance.store_approved(self.story.source, proposal.document)

    def rollback(self):
        assert self.story.edgesched("rollback", self.random.choice(["big", "small"])).code == 0

    def rollback_all(self):
        assert self.story.edgesched("rollback", "--all").code == 0

    def rollback_to(self):
        entries = [line for line in self._lines("history") if line["restorable"]]
        number = self.random.choice([line["number"] for line in entries] or [0])
        code, _, said = self.story.edgesched("rollback", "--to", str(number))
        assert code == 0 or "does not suit" in said

    def priority(self):
        self.edits["priority"], self.edited = 3 - self.edits["priority"], True
        self._write()

    def deadline(self):
        self.edits["deadline"] = 2900 - self.edits["deadline"]
        self._write()

    def other_file(self):
        there = "other" in self.story.source.dags()
        text = "# No Airflow DAG." if there else OTHER_FILE.format(since=self.story.now)
        self.story.write(text, "other.py")
        mark_as_missing("other", there)

    def check(self, step):
        report, dag_ids = live_report(self.story.source), list(self.story.source.dags())
        for line in self._lines("status", *dag_ids):
            self._check_dag(line, report.dags[line["dag_id"]])
        (status,), summary = self._lines("status", "--summary"), Summary(report)
        if step not in ("run", "resize") or self.nights[-1][0] == "before":
            assert status["saved_seconds"] == pytest.approx(self.saved, abs=1e-6)
        self.saved, replayed = status["saved_seconds"], summary.replayed
        page = deployment_page(report, "/edgesched")
        if summary.not_replayed:
            assert (
                not (replayed or report.forecasts) or "The time saved leaves out the latest" in page
            )
        else:
            assert (replayed.saved if replayed else 0.0) == pytest.approx(self.saved)
            assert not replayed or clock(self.saved) in page
        self._check_history(report)

    def _check_dag(self, line, shown):
        runs = [(side, own[shown.dag_id]) for side, own in self.nights if shown.dag_id in own]
        assert [run.seconds for run in shown.observed] == pytest.approx(
            [run["seconds"] for _, run in runs], abs=0.01
        )
        sides = {"author": "before", "plan": "after", "other": "neither"}
        told = [sides[run.order] for run in shown.observed]
        assert all(side in (own, "either") for own, (side, _) in zip(told, runs)), told
        assert [bool(run.plan) for run in shown.observed] == [run["planned"] for _, run in runs]
        for side in ("before", "after"):
            own = [run for at, (_, run) in zip(told, runs) if at == side]
            met = Counter(run["seconds"] <= limit for run in own for limit in run["limit"])
            usual = pytest.approx(median(run["seconds"] for run in own), abs=0.01) if own else None
            keys = "runs", "observed", "deadlines_met", "deadlines_missed"
            assert [line[f"{key}_{side}"] for key in keys] == [
                len(own),
                usual,
                met[True],
                met[False],
            ]
        if line["state"] == "live":
            assert shown.forecast.changed != (NO_FORECAST_YET in shown.notes)
            assert line["predicted_after"] and (shown.forecast.changed or self.edited)

    def _check_history(self, report):
        lines = self._lines("history")
        assert lines == [json.loads(change.model_dump_json()) for change in report.plans[::-1]]
        for line in lines:
            for dag_id, entry in line["dags"].items():
                nights = [own for number, own in self.by_entry if number == line["number"]]
                sure = [own[dag_id]["seconds"] for own in nights if dag_id in own]
                unsure = sum(number is None for number, _ in self.by_entry)
                assert len(sure) <= entry["result"]["runs"] <= len(sure) + unsure
                if sure and len(sure) == entry["result"]["runs"]:
                    assert entry["result"]["median"] == pytest.approx(median(sure), abs=0.01)

    def check_analyze(self):
        """As written is the authors' order with the pool that they had, whatever it has now."""
        (line,) = self._lines("analyze", "big")
        assert line["before"]["median"] == pytest.approx(
            self.nights[0][1]["big"]["seconds"], rel=0.2
        )

    @property
    def _now(self):
        return self.story.now.timestamp()

    def _lines(self, *words):
        return self.story.edgesched(*words, "--json").lines

    def _write(self):
        self.story.write(DAG_FILE.format(three_tasks=THREE_TASKS, **self.edits))


def pytest_generate_tests(metafunc):
    metafunc.parametrize("seed", range(1, (metafunc.config.getoption("sequences") or 0) + 1) or [0])


def test_the_page_status_history_and_analyze_agree_with_airflows_tables(story, seed, monkeypatch):
    operator = Operator(story, seed)
    drawn = operator.random.choices(list(STEPS), list(STEPS.values()), k=60)
    for step in ["run", *(drawn if seed else EVERY_KIND.split())]:
        print(step)
        getattr(operator, step)()
        operator.check(step)
        if seed or step in ("cap", "rollback_all"):
            with monkeypatch.context() as patch:
                patch.setenv("AIRFLOW__EDGESCHED__SEARCH_SECONDS", "0")
                operator.check_analyze()
