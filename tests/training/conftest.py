import pytest


@pytest.fixture(scope="session", autouse=True)
def torch():
    """Each process collects every file, and would spend seconds on this import.

    So the tests in this folder import whatever needs torch inside their own functions.
    """
    import torch

    return torch
