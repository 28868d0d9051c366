"""Gives this process an Airflow home of its own. Airflow reads some settings only on import."""

import atexit
import os
import secrets
import shutil
import sys
import tempfile
from pathlib import Path

from airflow_edgesched.errors import EdgeschedError

_MARK = "AIRFLOW_HOME_IS_THROWAWAY"


def use_own_home() -> Path:
    """Replaces the user's Airflow settings with new ones. Call it before Airflow is imported."""
    if "airflow" in sys.modules:
        raise EdgeschedError("Airflow is already imported, and has read your own settings")
    home = Path(tempfile.mkdtemp(prefix="edgesched-home-"))
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    for name in [name for name in os.environ if name.startswith(("AIRFLOW", "_AIRFLOW"))]:
        del os.environ[name]
    os.environ.update(
        {_MARK: "yes"},
        AIRFLOW_HOME=str(home),
        AIRFLOW__API_AUTH__JWT_SECRET=secrets.token_hex(32),
        AIRFLOW__CORE__LOAD_EXAMPLES="False",
        AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION="False",
        AIRFLOW__CORE__MIN_SERIALIZED_DAG_UPDATE_INTERVAL="0",
        NO_PROXY="127.0.0.1",
    )
    return home


def require_own_home() -> None:
    """The user's own settings could send secrets, logs or metrics to their real services."""
    if _MARK not in os.environ:
        raise EdgeschedError(f"call {__name__}.use_own_home() before Airflow is imported")
