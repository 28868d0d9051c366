"""Talks to Airflow's REST API: login, expiring tokens, retries, time-outs and pages."""

from collections.abc import Iterator
from typing import Any

import httpx
import tenacity

from airflow_edgesched.errors import EdgeschedError, InputError

_PAGE = 100
_PASSING_STATUSES = (429, 500, 502, 503, 504)


class RestError(EdgeschedError):
    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class RestClient:
    def __init__(
        self,
        url: str,
        username: str | None = None,
        password: str | None = None,
        token: str | None = None,
        timeout: float = 30.0,
        first_pause: float = 0.5,
        direct: bool = False,
    ) -> None:
        """`direct` ignores any proxy that the environment names."""
        try:
            base = httpx.URL(url.rstrip("/").removesuffix("/api/v2"))
        except httpx.InvalidURL as error:
            raise InputError(f"the URL is not valid: {error}") from None
        if base.scheme not in ("http", "https") or not base.host:
            raise InputError("the URL must begin with http:// or https://")
        self._login = {"username": username or base.username, "password": password or base.password}
        self._http = httpx.Client(
            base_url=base.copy_with(userinfo=b""), timeout=timeout, trust_env=not direct
        )
        self._token = token
        self._retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(httpx.TransportError)
            | tenacity.retry_if_result(lambda response: response.status_code in _PASSING_STATUSES),
            wait=tenacity.wait_exponential(first_pause),
            stop=tenacity.stop_after_attempt(4),
            retry_error_callback=lambda state: state.outcome and state.outcome.result(),
        )

    def request(self, method: str, path: str, **arguments: Any) -> Any:
        path = f"/api/v2{path}"
        self._token = self._token or self._new_token()
        response = self._send(method, path, **arguments)
        # Airflow answers 403 as well as 401 to a token that it no longer accepts.
        if response.status_code in (401, 403) and self._login["username"]:
            self._token = self._new_token()
            response = self._send(method, path, **arguments)
        return self._json(response, f"{method} {path}")

    def pages(
        self, path: str, key: str, params: dict[str, Any], limit: int | None = None
    ) -> Iterator[dict[str, Any]]:
        """The server may return fewer than it was asked for, so only the total ends the loop."""
        offset = 0
        while limit is None or offset < limit:
            size = _PAGE if limit is None else min(_PAGE, limit - offset)
            page = self.request("GET", path, params=params | {"limit": size, "offset": offset})
            yield from page[key]
            offset += len(page[key])
            if not page[key] or offset >= page["total_entries"]:
                return

    def close(self) -> None:
        self._http.close()

    def _new_token(self) -> str:
        self._token = None
        if self._login["username"]:
            response = self._send("POST", "/auth/token", json=self._login)
        elif (response := self._send("GET", "/auth/token")).is_error:  # Open when all are admins.
            raise RestError("Airflow needs a login: give a user name and password, or a token")
        return self._json(response, "the login")["access_token"]

    def _send(self, method: str, path: str, **arguments: Any) -> httpx.Response:
        headers = {"Authorization": f"Bearer {self._token}"} if self._token else {}
        try:
            return self._retrying(self._http.request, method, path, headers=headers, **arguments)
        except httpx.TransportError as error:
            raise RestError(f"cannot reach {self._http.base_url}: {error!r}") from None

    def _json(self, response: httpx.Response, what: str) -> Any:
        if not response.is_success:
            status = response.status_code
            raise RestError(f"Airflow answered {status} to {what}: {response.text[:200]}", status)
        try:
            return response.json() if response.content else None
        except ValueError:
            raise RestError(f"{self._http.base_url} is not Airflow's REST API") from None
