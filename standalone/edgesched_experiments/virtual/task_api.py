"""Airflow's task API in this process, and the Task SDK's client for it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import copy_context
from functools import cache
from typing import Any
from unittest.mock import patch
from uuid import UUID

from airflow.api_fastapi.execution_api.app import InProcessExecutionAPI
from airflow.sdk.api.client import Client
from airflow.sdk.execution_time.supervisor import InProcessTestSupervisor

from edgesched_experiments.virtual import versions


def client_for(ti_id: UUID) -> Client:
    """Returns a client that does not retry. It sends the API version of the installed Task SDK."""
    client = InProcessTestSupervisor._Client(
        base_url=None, token="", dry_run=True, transport=_server().transport
    )
    client.base_url = "http://task-api.invalid/"
    client.headers[versions.ATTEMPT_HEADER] = str(ti_id)
    return client


def without_thread_pool() -> AbstractContextManager[Any]:
    """Has the servers do a request's work in one thread. Only one request is ever under way."""

    async def run_here(function: Callable[..., Any], *arguments: Any, **_options: Any) -> Any:
        return copy_context().run(function, *arguments)

    return patch("anyio.to_thread.run_sync", run_here)


@cache
def _server() -> InProcessExecutionAPI:
    return InProcessExecutionAPI()
