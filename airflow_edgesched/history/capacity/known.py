"""What was recorded about the limits when it was known, and which the runs may no longer show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from airflow_edgesched.history.capacity.workers import SeenWorkers


@dataclass(frozen=True)
class KnownLimits:
    caps: Sequence[tuple[float, Mapping[str, int]]] = ()
    """The runs that were due after each moment had caps of these sizes. The oldest is first."""
    workers: Mapping[str, SeenWorkers] = field(default_factory=dict)
    """Under a cap no task waits for a worker, so the runs cannot show how many there are."""
    resized: Sequence[float] = ()
    """One of our commands resized a pool at each of these moments."""
    has_plans: bool = False
    """Plans are in use. They were made for the latest caps, so nobody is likely to lift those."""

    def caps_at(self, due: float) -> Mapping[str, int]:
        return next((sizes for after, sizes in reversed(self.caps) if after < due), {})

    def cap_since(self, limit: str) -> tuple[int | None, float]:
        """Returns the limit's latest cap, and the moment after which it has had that size."""
        size, since = None, 0.0
        for after, sizes in self.caps:
            if sizes.get(limit) != size:
                size, since = sizes.get(limit), after
        return size, since
