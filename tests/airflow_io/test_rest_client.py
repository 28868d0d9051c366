import json
import threading
from urllib.parse import parse_qs, urlsplit

import pytest

from airflow_edgesched.airflow_io.rest_client import RestClient, RestError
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
    released, calls = threading.Event(), []

    def answer(request):
        calls.append(request.path)
        released.wait(10)
        return reply({})

    with serving(answer) as url, pytest.raises(RestError, match="Timeout"):
        RestClient(url, token="t", timeout=0.2, first_pause=0).request("GET", "/dags")
    released.set()
    assert len(calls) == 4


def test_a_refused_login_is_reported_without_the_password():
    with serving(lambda request: (401, b"no")) as url, pytest.raises(RestError) as raised:
        RestClient(url.replace("//", "//user:hunter2@")).request("GET", "/dags")
    assert "401 to the login" in str(raised.value)
    assert "hunter2" not in str(raised.value)


def test_a_url_needs_its_scheme():
    with pytest.raises(InputError, match="http://"):
        RestClient("localhost:8080")
