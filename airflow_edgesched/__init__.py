"""Makes Airflow DAG runs finish sooner on the same pools."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from airflow_edgesched.parsing.decorator import edgesched

__all__ = ["__version__", "edgesched"]
__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    # Lazy, because every Airflow process imports this package for its provider entry point.
    if name == "edgesched":
        from airflow_edgesched.parsing.decorator import edgesched

        return edgesched
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
