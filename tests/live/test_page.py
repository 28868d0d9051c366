import shutil

import httpx
import pytest

from tests.live.conftest import SLEEP, new_airflow

pytestmark = pytest.mark.live


def get(airflow, path, user=None):
    with httpx.Client(base_url=airflow.url, trust_env=False, timeout=60) as client:
        if user:
            login = client.post(
                "/auth/token", json={"username": user, "password": airflow.password}
            )
            client.headers["Authorization"] = f"Bearer {login.json()['access_token']}"
        return client.get(path)


@pytest.mark.smoke
def test_the_page_needs_a_login(airflow, before_and_after):
    for path in ("", "dags/ordered", "charts.js"):
        assert get(airflow, f"/edgesched/{path}").status_code == 401
    assert "Time saved so far" in get(airflow, "/edgesched/", "viewer").text
    assert get(airflow, "/edgesched/openapi.json").status_code == 404
    assert "With the plan" in get(airflow, "/edgesched/dags/ordered", "viewer").text
    assert get(airflow, "/edgesched/dags/unknown", "viewer").status_code == 404


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_the_tab_in_airflows_ui(airflow, before_and_after, theme, tmp_path):
    from playwright.sync_api import expect, sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium on PATH")
    airflow.run("airflow_edgesched", "refresh", "ordered")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        # The system's theme is the other one: the tab must follow Airflow's.
        system = "dark" if theme == "light" else "light"
        page = browser.new_page(viewport={"width": 1700, "height": 1300}, color_scheme=system)
        page.set_default_timeout(90_000)
        page.add_init_script(f"localStorage.setItem('theme', '{theme}')")
        page.goto(f"{airflow.url}/")
        page.fill("input[name=username]", "viewer")
        page.fill("input[name=password]", airflow.password)
        page.click("button[type=submit]")
        page.wait_for_url(lambda url: "/auth/" not in url)
        page.goto(f"{airflow.url}/dags/ordered")
        requested = []
        page.on(
            "request", lambda request: request.frame.parent_frame and requested.append(request.url)
        )
        page.get_by_title("Edgesched", exact=True).click()

        tab = page.frame_locator("iframe")
        expect(tab.locator("body[data-ready]")).to_be_visible(timeout=60_000)
        page.screenshot(path=tmp_path / f"{theme}.png")
        expect(tab.locator("#runs .point")).to_have_count(2)
        expect(tab.locator("#latest .ytick")).to_have_count(5)
        background = tab.locator("body").evaluate("body => getComputedStyle(body).backgroundColor")
        assert (background == "rgb(255, 255, 255)") == (theme == "light")
        assert set(requested) == {
            f"{airflow.url}/edgesched/{path}" for path in ("dags/ordered", "charts.js")
        }
        tab.locator("#weights a").first.click()
        page.wait_for_url("**/dags/ordered/tasks/*")

        page.goto(f"{airflow.url}/plugin/edgesched-deployment")
        expect(tab.locator("body[data-ready]")).to_be_visible(timeout=60_000)
        page.screenshot(path=tmp_path / f"{theme}-deployment.png")
        tab.get_by_role("link", name="ordered", exact=True).click()
        page.wait_for_url("**/dags/ordered/plugin/edgesched")


def test_a_user_denied_a_dag_learns_nothing_of_it_even_through_its_group():
    fab = {
        "core.auth_manager": "airflow.providers.fab.auth_manager.fab_auth_manager.FabAuthManager"
    }
    with new_airflow(fab) as airflow:
        airflow.add_dag_file(
            "group",
            SLEEP
            + """
with DAG("open") as mine:
    for n in range(3):
        op(f"a{n}", pool="two") >> op(f"b{n}", pool="two")
with DAG("layoffs") as theirs:
    op("severance", pool="two")
edgesched(mine, group="night", estimates={"a0": 100})
edgesched(theirs, group="night", estimates={"severance": 600})
""",
        )
        for command in (
            "pools set two 2 shared",
            "dags reserialize",
            "edgesched refresh",
            "sync-perm --include-dags",
            "roles create narrow",
            "roles add-perms narrow -a can_read -r DAG:open",
        ):
            airflow.run("airflow", *command.split())
        airflow.run(
            "airflow",
            "roles",
            "add-perms",
            "narrow",
            "-a",
            "can_read",
            "-r",
            "DAG Runs",
            "Task Instances",
        )
        user = "users create -u narrow -r narrow -f narrow -l role -e narrow@example.invalid -p"
        airflow.run("airflow", *user.split(), airflow.password)
        airflow.start(["api-server"])

        allowed = get(airflow, "/edgesched/dags/open", "narrow")
        overview = get(airflow, "/edgesched/", "narrow")
        assert "As written" in allowed.text
        assert "over 1 DAG<" in overview.text
        for secret in ("layoffs", "severance"):
            assert secret not in allowed.text + overview.text
        for path in ("layoffs", "layoffs?dag_id=open", "unknown"):
            assert get(airflow, f"/edgesched/dags/{path}", "narrow").status_code == 403
        assert get(airflow, "/edgesched/dags/open").status_code == 401
