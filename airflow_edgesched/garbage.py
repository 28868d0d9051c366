"""Keeps Python's garbage collector from going over the history again and again."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_THRESHOLDS = (100_000, 20, 1000)
"""A large history is millions of small objects that all stay. With Python's own thresholds, the
collector goes over them many times and frees none."""


@contextmanager
def seldom_collected() -> Iterator[None]:
    usual = gc.get_threshold()
    gc.set_threshold(*_THRESHOLDS)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
