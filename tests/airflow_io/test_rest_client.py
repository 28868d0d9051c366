import json
import threading
from urllib.parse import parse_qs, urlsplit

import pytest

from airflow_edgesched.airflow_io.rest import RestSource
from airflow_edgesched.airflow_io.rest_client import RestClient, RestError
from airflow_edgesched.airflow_io.source import UnavailableError
from airflow_edgesched.cli.deployment import open_source
from airflow_edgesched.errors import InputError
from tests.servers import serving


def reply(value):
    return 200, json.dumps(value).encode()


def test_pages_survive_a_silent_cap_expiring_tokens_and_passing_faults():
    tokens, calls = [], []

    def answer(request):
        if request.path == "/prefix/auth/token":
            tokens.append(f"token{len(tokens)}")
            return reply({"access_token": tokens[-1]})
        calls.append(request.path)
        if len(calls) == 2:
            tokens.append("the old one has expired")
        if request.headers["Authorization"] != f"Bearer {tokens[-1]}":
            return 401, b"expired"
        if len(calls) == 4:
            return 503, b"busy"
        offset = int(parse_qs(urlsplit(request.path).query)["offset"][0])
        return reply({"rows": list(range(25))[offset : offset + 7], "total_entries": 25})

    with serving(answer) as url:
        client = RestClient(f"{url}/prefix/", "user", "secret", first_pause=0)
        assert list(client.pages("/rows", "rows", {})) == list(range(25))
    assert len(tokens) == 3


def test_a_server_that_hangs_is_given_up():
    released, calls = threading.Event(), threading.Semaphore(0)

    def answer(request):
        calls.release()
        released.wait()
        return reply({})

    with serving(answer) as url:
        try:
            with pytest.raises(RestError, match="Timeout"):
                RestClient(url, token="t", timeout=0.2, first_pause=0).request("GET", "/dags")
            # A busy server may see a request only after the client has given it up.
            assert all(calls.acquire(timeout=60) for _ in range(4))
        finally:
            released.set()
    assert not calls.acquire(blocking=False)


def test_a_refused_login_is_reported_without_the_password():
    with serving(lambda request: (401, b"no")) as url, pytest.raises(RestError) as raised:
        RestClient(url.replace("//", "//user:hunter2@")).request("GET", "/dags")
    assert "401 to the login" in str(raised.value)
    assert "hunter2" not in str(raised.value)


def test_a_url_needs_its_scheme():
    with pytest.raises(InputError, match="http://"):
        RestClient("localhost:8080")


def test_a_busy_server_is_waited_for_as_long_as_it_asks(monkeypatch):
    answers, pauses = [(429, b"", {"Retry-After": "17"})] * 6 + [reply(1)], []
    monkeypatch.setattr("tenacity.nap.time.sleep", pauses.append)
    with serving(lambda request: answers.pop(0)) as url:
        assert RestClient(url, token="t").request("GET", "/dags") == 1
    assert pauses == [17] * 6


def test_no_row_is_skipped_when_earlier_ones_are_deleted():
    rows = [{"id": number} for number in range(60)]

    def answer(request):
        offset = int(parse_qs(urlsplit(request.path).query)["offset"][0])
        if offset and len(rows) == 60:
            del rows[:14]
        return reply({"rows": rows[offset : offset + 20], "total_entries": len(rows)})

    with serving(answer) as url:
        found = [row["id"] for row in RestClient(url, token="t").pages("/rows", "rows", {})]
    assert found == list(range(60))


@pytest.mark.parametrize(("status", "is_partial"), [(403, False), (429, True)])
def test_only_a_refusal_may_leave_something_out(status, is_partial):
    with serving(lambda request: (status, b"")) as url:
        source = RestSource(RestClient(url, token="t", first_pause=0))
        if is_partial:
            with pytest.raises(UnavailableError):
                source.asset_producers()
        else:
            assert source.asset_producers() == {}


def test_a_token_function_is_asked_again_when_its_token_expires(monkeypatch):
    seen = []

    def answer(request):
        seen.append(request.headers["Authorization"])
        return reply({"version": "3.2.1"}) if seen.count(seen[-1]) < 3 else (401, b"expired")

    monkeypatch.setenv("AIRFLOW__EDGESCHED__TOKEN_FUNCTION", "secrets.token_hex")
    with serving(answer) as url, open_source(url) as source:
        assert [source.version() for _ in range(5)] == ["3.2.1"] * 5
    assert len(set(seen)) == 3
