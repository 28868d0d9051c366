"""Three DAGs behind a broker, and an operator who reads what our commands say."""

import re
from statistics import mean

from edgesched_experiments.virtual.broker import Worker

DAGS = """
with DAG("loads", **nightly()) as loads:
    tables, models = [op(f"table{{n}}") for n in range(2)], [op(f"model{{n}}", pool="{pool}") for n in range(3)]
    tables >> EmptyOperator(task_id="loaded") >> models >> EmptyOperator(task_id="done") >> EmptyOperator(task_id="told")
    op("archive", pool="{pool}")
with DAG("finance", **nightly()) as finance:
    op("ledger") >> op("report")
with DAG("crm", **nightly()) as crm:
    op("pull") >> op("push")
edgesched(loads), edgesched(crm), edgesched(finance, deadline="4m")
"""
SECONDS = {"table0": 100, "table1": 108, "model0": 125, "model1": 130, "model2": 135}
SECONDS |= {"archive": 225, "ledger": 28, "report": 22, "pull": 18, "push": 12}
DAG_IDS, SLOTS, DEADLINE = ("loads", "finance", "crm"), 2, 240


def open_company(open_story, pool="default_pool", nights=2, **settings):
    """Lives so many nights as written. With a second `pool`, only `parallelism` can be the cap."""
    story = open_story(workers=[Worker(SLOTS)], settings={"core.parallelism": 32} | settings)
    story.pool("warehouse", 10)
    story.write(DAGS.format(pool=pool))
    story.nights(nights, SECONDS)
    return story


def restart_with(story, parallelism):
    story.stop_scheduler()
    story.configure({"core.parallelism": parallelism})
    story.start_scheduler()
    story.run_for(seconds=5)


def night(story):
    """Returns each DAG's seconds in the latest night, from Airflow's tables."""
    return {dag_id: story.ends(dag_id)[-1][1] for dag_id in DAG_IDS}


def share(after, before):
    return mean(after.values()) / mean(before.values())


def keeps_its_promises(after, before):
    on_time = all(after[dag_id] <= 1.05 * before[dag_id] for dag_id in DAG_IDS)
    return on_time and after["finance"] <= DEADLINE and share(after, before) < 0.7


def summary(story, *flags):
    (line,) = story.edgesched("status", "--summary", "--json", *flags).lines
    return line


def advised_command(said):
    """Returns the arguments of the first command that `analyze` gives."""
    return re.search(r"^ +edgesched (refresh .*)$", said, re.MULTILINE)[1].split()


def promised_times(said):
    return re.search(r"mean run time goes (from .*? shorter)", " ".join(said.split()))[1]
