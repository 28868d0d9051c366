"""Arithmetic whose last bit does not depend on the processor's vector instructions.

NumPy has its own `exp` and `log` for AVX-512, and BLAS adds up a product in an order that suits the
processor. A search turns such a difference in the last bit into another plan, so it uses these.
Another C library, release of NumPy or family of processors may still round differently.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from airflow_edgesched.scheduling.compiled import Bools, Floats, kernel


def exp(values: ArrayLike) -> Floats:
    """Returns the exponential of each value, as the C library computes it."""
    return _exp(np.array(values, float).ravel()).reshape(np.shape(values))


def log(values: ArrayLike) -> Floats:
    """Returns the natural logarithm of each value, as the C library computes it."""
    return _log(np.array(values, float).ravel()).reshape(np.shape(values))


def dot(rows: Floats | Bools, weights: Floats) -> Floats:
    """Returns `rows @ weights` for a vector of weights, added up in a fixed order."""
    return np.add.reduce(rows * weights, axis=-1)


@kernel
def _exp(values: Floats) -> Floats:
    for at in range(len(values)):
        values[at] = math.exp(values[at])
    return values


@kernel
def _log(values: Floats) -> Floats:
    for at in range(len(values)):
        values[at] = math.log(values[at])
    return values
