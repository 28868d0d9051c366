"""The provider entry point: the `[edgesched]` config section and `airflow edgesched`."""

from typing import Any

from airflow_edgesched import __version__
from airflow_edgesched.settings import OPTIONS, SECTION


def get_provider_info() -> dict[str, Any]:
    options = {
        name: {
            "description": option.description,
            "type": option.type,
            "default": option.default,
            "example": None,
            "version_added": "0.1.0",
        }
        for name, option in OPTIONS.items()
    }
    return {
        "package-name": "airflow-edgesched",
        "name": "edgesched",
        "description": "Makes DAG runs finish sooner on the same pools.",
        "versions": [__version__],
        "cli": ["airflow_edgesched.cli.airflow_cli.get_cli_commands"],
        "config": {SECTION: {"description": "Planning of task order.", "options": options}},
    }
