"""DAGs whose tasks wait while they hold a slot, on Airflow's scheduler before and after refresh."""

import pytest

from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from edgesched_experiments.live.blueprint_dags import write_dag_files


def trap(kind):
    """Two waiting tasks head the longest chains. Together, they would fill their pool for ever."""
    steps = [
        Step("export", 40, pool="two"),
        *(Step(f"note_{n}", 0, ["export"], "empty") for n in range(3)),
    ]
    children = []
    for site in "ab":
        awaited = "d", "export"
        if kind == "trigger":
            children.append(Pipeline(f"child_{site}", (), [Step("export", 10, pool="two")]))
            awaited = children[-1].id, "export"
        # As written, the second trigger is held up until the first has had its turn.
        after = ["load_a"] * (kind == "trigger" and site == "b")
        steps.append(Step(f"wait_{site}", 0, after, kind, awaited, "two"))
        steps.append(Step(f"load_{site}", 80, [f"wait_{site}"]))
    return Blueprint("trap", [Pipeline("d", [0], steps), *children], poke_interval=10)


@pytest.mark.parametrize("kind", ["loop", "poking sensor", "trigger"])
def test_they_still_finish_after_a_refresh(story, kind):
    def run():
        story.trigger("d", logical_date=story.now.isoformat())
        story.run_for(minutes=10)
        return story.runs("d")[-1].state

    write_dag_files(trap(kind), story.folder)
    story.parse()
    assert run() == "success"
    # The two triggers follow one another, so they never hold both slots.
    assert ("could deadlock" in story.refresh()["d"].reason) == (kind != "trigger")
    assert run() == "success"
