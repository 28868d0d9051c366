"""The DAG files, as Airflow's parser stores them and as a worker imports them."""

import sys
from pathlib import Path
from typing import Any
from unittest.mock import patch

from airflow.dag_processing.bundles.manager import DagBundlesManager
from airflow.models.dag import DagModel
from airflow.sdk.definitions.context import _AIRFLOW_PARSING_CONTEXT_DAG_ID as DAG_ID
from airflow.sdk.definitions.context import _AIRFLOW_PARSING_CONTEXT_TASK_ID as TASK_ID
from airflow.utils.session import create_session
from sqlalchemy import update

from edgesched_experiments.virtual.versions import DagBag, sync_bag_to_db

_BUNDLE = "dags-folder"


class DagFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._files: dict[str, str] = {}
        self._on_workers: dict[str, Any] = {}

    def parse(self) -> Any:
        """Stores every DAG as the DAG processor would, and returns the `DagBag`."""
        DagBundlesManager().sync_bundles_to_db()
        bag = self._bag(self.path)
        sync_bag_to_db(bag, _BUNDLE, None)
        # The processor's manager does this, and not the parser.
        with create_session() as session:
            gone = DagModel.dag_id.in_(self._files.keys() - bag.dags.keys())
            session.execute(update(DagModel).where(gone).values(is_stale=True))
        self._files |= {dag_id: dag.fileloc for dag_id, dag in bag.dags.items()}
        self._on_workers.clear()
        return bag

    def task_on_a_worker(self, dag_id: str, task_id: str) -> Any:
        """Returns the operator from a worker's own parse, which differs in having no plan."""
        dag = self._on_workers.get(dag_id)
        if dag is None or not dag.has_task(task_id):
            with patch.dict("os.environ", {DAG_ID: dag_id, TASK_ID: task_id}):
                dag = self._bag(Path(self._files[dag_id])).dags.get(dag_id)
            self._on_workers[dag_id] = dag
        return dag and dag.task_dict.get(task_id)

    def _bag(self, path: Path) -> Any:
        # A file is often rewritten within a real second, which a cached .pyc would hide.
        with patch.object(sys, "dont_write_bytecode", True):
            return DagBag(path, bundle_path=self.path, safe_mode=False)
