"""Random numbers inside kernels, from a state that the caller owns (xorshift64*).

Numba's own generator is per thread, so results would depend on which thread ran which worker.
"""

import numpy as np
from numpy.typing import NDArray

from airflow_edgesched.scheduling.compiled import kernel

RandomState = NDArray[np.uint64]


def new_state(random: np.random.Generator) -> RandomState:
    return random.integers(1, 2**63, 1, dtype=np.uint64)


@kernel
def uniform(state: RandomState) -> float:
    bits = state[0]
    bits ^= bits >> np.uint64(12)
    bits ^= bits << np.uint64(25)
    bits ^= bits >> np.uint64(27)
    state[0] = bits
    return (((bits * np.uint64(0x2545F4914F6CDD1D)) >> np.uint64(11)) + 0.5) / 2.0**53


@kernel
def below(state: RandomState, limit: int) -> int:
    return min(int(uniform(state) * limit), limit - 1)


@kernel
def distance(state: RandomState, limit: int) -> int:
    """From 1 to `limit`, with each order of magnitude equally likely."""
    return int((limit + 1.0) ** uniform(state))
