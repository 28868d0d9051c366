"""Airflow's REST API and pages on loopback, in this process, so that they share its clock."""

import socket
import threading
from functools import cache
from typing import Any

import uvicorn
from airflow.api_fastapi.app import create_app
from airflow.sdk.execution_time.supervisor import set_supervisor_comms


@cache
def rest_url() -> str:
    """Starts the server, which takes seconds and so serves every virtual Airflow of the process."""
    app = create_app("core")

    async def serve(scope: Any, receive: Any, send: Any) -> None:
        answer = []

        async def keep(message: Any) -> None:
            answer.append(message)

        # A task that calls the API has left its supervisor in a global, which Airflow would ask.
        with set_supervisor_comms(None):
            await app(scope, receive, keep)
        # The caller may move the clock once it has its answer, so all work must be done by then.
        for message in answer:
            await send(message)

    listener = socket.create_server(("127.0.0.1", 0))
    config = uvicorn.Config(serve, lifespan="off", log_config=None, access_log=False)
    server = uvicorn.Server(config)
    threading.Thread(target=server.run, args=[[listener]], daemon=True).start()
    return f"http://127.0.0.1:{listener.getsockname()[1]}"
