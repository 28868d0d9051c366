"""The one definition of "later". The planner, `status` and withdrawal all go by it."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class LaterParams:
    share: float = 0.05
    """A DAG is later once its mean run time has grown by more than this share."""
    scheduler_loops: float = 3.0
    """A delay of this many scheduler loops never counts, since no order controls it."""
    share_for_each_dag: float = 0.0004
    """Nor does this share of the mean run time of all DAGs, for each DAG that there is. In a
    crowd, any order makes some task wait that once did not."""
    longest_unavoidable: float = 240.0
    """That allowance ends at this many seconds, short of the five minutes that people notice."""


LATER = LaterParams()


@dataclass(frozen=True)
class Tolerance:
    """The delay that a DAG of one deployment is allowed. Beyond it, the DAG is later."""

    least: float
    """Any DAG may be delayed by this many seconds, however short it is."""
    share: float = LATER.share

    @classmethod
    def among(cls, dags: int, mean_run_time: float, latency: float) -> "Tolerance":
        crowd = min(LATER.share_for_each_dag * dags * mean_run_time, LATER.longest_unavoidable)
        return cls(max(LATER.scheduler_loops * latency, crowd, 1e-9))

    def seconds(self, as_written: Any) -> Any:
        """It takes one run time in seconds, or an array of them."""
        return np.maximum(self.share * as_written, self.least)

    def is_later(self, as_written: float, now: float, tolerances: float = 1.0) -> bool:
        return bool(now > as_written + tolerances * self.seconds(as_written))
