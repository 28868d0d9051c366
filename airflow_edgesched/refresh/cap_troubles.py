"""What a person has to do about a cap, in sentences for the check, a rollback and a notice."""

from collections.abc import Callable, Container, Mapping

from airflow_edgesched.analysis.figures import named
from airflow_edgesched.clock import counted, slots_of
from airflow_edgesched.ledger.baseline import Cap, Sizes
from airflow_edgesched.scheduling.deployment import PARALLELISM


def cap_troubles(
    caps: Mapping[str, Cap],
    sizes: Sizes,
    planned: Container[str],
    workers_behind: Callable[[str], int | None] = lambda limit: None,
) -> list[str]:
    """`caps` are those that stand, and `planned` the DAGs that have a plan."""
    found = []
    for name, cap in caps.items():
        size, workers = sizes[name], workers_behind(name) or 0
        if cap.lacks_its_plans(planned):
            found.append(
                f"{named(name)} was set to {size} for plans that are not live, which can make "
                f"runs much longer. {set_it_to(name, cap.was)}, as it was before"
            )
        elif cap.workers and workers > max(size, cap.workers):
            found.append(
                f"{named(name)} is {size}, but the workers now have about {workers} slots, so it "
                f"holds {counted(workers - size, 'slot')} idle. `edgesched analyze` gives the "
                "steps for a larger one"
            )
    return found


def set_it_to(limit: str, size: int) -> str:
    if limit == PARALLELISM:
        return f"Restart the schedulers with a parallelism of {size} in all"
    return f"Give it {slots_of(size)}"
