"""Talks to Airflow's REST API: login, expiring tokens, retries, time-outs and pages."""

import time
from collections.abc import Callable, Iterator
from email.utils import parsedate_to_datetime
from typing import Any

import httpx
import tenacity

from airflow_edgesched.airflow_io.source import UnavailableError
from airflow_edgesched.errors import EdgeschedError, InputError

_PAGE = 100
_OVERLAP = 5
"""Each page repeats this many rows of the one before, which shows that none was skipped."""
_IDENTITY = ("id", "event_log_id", "dag_id", "dag_run_id", "key", "name")
_BUSY = (429, 502, 503, 504)
_ATTEMPTS, _ATTEMPTS_WHEN_BUSY = 4, 10
"""A busy server gets about two and a half minutes. A wrong address should fail much sooner."""
_LONGEST_PAUSE, _LONGEST_RETRY_AFTER = 30.0, 300.0
"""Both are in seconds."""


class RestError(EdgeschedError):
    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class _BusyError(RestError, UnavailableError):
    pass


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
        token_function: Callable[[], str] | None = None,
    ) -> None:
        """`direct` ignores any proxy that the environment names.

        `token_function` gives a fresh token, at first and whenever Airflow refuses the last one.
        """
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
        self._token, self._token_function = token, token_function
        backing_off = tenacity.wait_exponential(first_pause, _LONGEST_PAUSE)
        self._retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(httpx.TransportError)
            | tenacity.retry_if_result(lambda response: response.status_code in (500, *_BUSY)),
            wait=lambda state: max(backing_off(state), _retry_after(state)),
            stop=lambda state: (
                state.attempt_number >= (_ATTEMPTS_WHEN_BUSY if _if_busy(state) else _ATTEMPTS)
            ),
            retry_error_callback=lambda state: state.outcome and state.outcome.result(),
        )

    def request(self, method: str, path: str, **arguments: Any) -> Any:
        path = f"/api/v2{path}"
        self._token = self._token or self._new_token()
        response = self._send(method, path, **arguments)
        # Airflow answers 403 as well as 401 to a token that it no longer accepts.
        if response.status_code in (401, 403) and (self._login["username"] or self._token_function):
            self._token = self._new_token()
            response = self._send(method, path, **arguments)
        return self._json(response, f"{method} {path}")

    def pages(
        self, path: str, key: str, params: dict[str, Any], limit: int | None = None
    ) -> Iterator[dict[str, Any]]:
        """It yields each row once, even if rows come and go between two requests.

        The server may return fewer than it was asked for, so only the total ends the loop.
        """
        offset, overlap, seen = 0, 0, set[str]()
        while True:
            size = _PAGE if limit is None else min(_PAGE, limit - len(seen) + overlap)
            page = self.request("GET", path, params=params | {"limit": size, "offset": offset})
            rows = {_identity(row): row for row in page[key]}
            if offset and overlap and seen.isdisjoint(rows):
                offset = max(
                    offset - max(len(rows) - overlap, overlap), 0
                )  # Earlier rows have gone.
                continue
            for identity, row in rows.items():
                if identity not in seen:
                    seen.add(identity)
                    yield row
                    if len(seen) == limit:
                        return
            if not rows or offset + len(page[key]) >= page["total_entries"]:
                return
            overlap = min(_OVERLAP, len(page[key]) // 2)
            offset += len(page[key]) - overlap

    def close(self) -> None:
        self._http.close()

    def _new_token(self) -> str:
        self._token = None
        if self._token_function:
            try:
                token = self._token_function()
            except Exception as error:
                raise RestError(f"[edgesched] token_function failed: {error!r}") from None
            if not (token and isinstance(token, str)):
                raise RestError("[edgesched] token_function must return the token as text")
            return token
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
            raise _BusyError(f"cannot reach {self._http.base_url}: {error!r}") from None

    def _json(self, response: httpx.Response, what: str) -> Any:
        if not response.is_success:
            status = response.status_code
            kind = _BusyError if status in _BUSY else RestError
            raise kind(f"Airflow answered {status} to {what}: {response.text[:200]}", status)
        try:
            return response.json() if response.content else None
        except ValueError:
            raise RestError(f"{self._http.base_url} is not Airflow's REST API") from None


def _identity(row: Any) -> str:
    return repr([row.get(name) for name in _IDENTITY] if isinstance(row, dict) else row)


def _if_busy(state: tenacity.RetryCallState) -> httpx.Response | None:
    answered = state.outcome and not state.outcome.failed and state.outcome.result()
    return answered if answered and answered.status_code in _BUSY else None


def _retry_after(state: tenacity.RetryCallState) -> float:
    """The header holds seconds, or a date."""
    text = response.headers.get("Retry-After", "") if (response := _if_busy(state)) else ""
    try:
        seconds = (
            int(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
        )
    except ValueError:
        return 0.0
    return min(seconds, _LONGEST_RETRY_AFTER)
