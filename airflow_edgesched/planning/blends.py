"""Starting orders for one run: the critical path, blended with a liking for large or long tasks."""

from collections.abc import Iterator

from airflow_edgesched.scheduling.compiled import Floats


def blended_priorities(path: Floats, length: Floats, share: Floats) -> Iterator[Floats]:
    """The plain critical path first. Large tasks are the hardest to fit, so they often go early."""
    yield path
    path, length, share = (v / max(v.max(), 1e-300) for v in (path, length, share))
    if share[share > 0].size and share[share > 0].min() < 1:
        for liking in (0.4, 1.5, 0.1, 10, 0.2, 0.8, 3, 0.05):
            yield path + liking * share
        for liking in (1, 4):
            yield path + liking * share * length
    for liking in (-0.5, 0.5):
        yield path + liking * length
