"""Finds the converted TPC-H data, or falls back to synthetic DAGs."""

import json
import logging
import os
from pathlib import Path

from airflow_edgesched.errors import InputError
from edgesched_experiments.tpch.catalog import Catalog
from edgesched_experiments.tpch.synthetic import synthetic_catalog

HOW_TO_GET = "Run `edgesched data`, or set EDGESCHED_DATA to a folder that holds tpch/"

log = logging.getLogger(__name__)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "edgesched" / "tpch"


def data_folder() -> Path | None:
    """EDGESCHED_DATA, which also holds the workflow traces that the benchmarks use."""
    return Path(folder) if (folder := os.environ.get("EDGESCHED_DATA")) else None


def find_catalog() -> Catalog | None:
    shared = data_folder()
    for folder in [*([shared / "tpch"] if shared else []), cache_folder()]:
        files = [folder / "queries.json", folder / "test_sets.json"]
        if all(file.is_file() for file in files):
            try:
                return Catalog(*(json.loads(file.read_bytes()) for file in files))
            except ValueError as error:
                raise InputError(f"{folder}: damaged data ({error}). {HOW_TO_GET}.") from None
    return None


def load_catalog(synthetic: bool = False) -> Catalog:
    if not synthetic:
        if catalog := find_catalog():
            return catalog
        log.warning("No TPC-H data, so this run uses synthetic DAGs. %s.", HOW_TO_GET)
    return synthetic_catalog()
