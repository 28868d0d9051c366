"""Renders a status as one HTML page, with nothing to fetch."""

import base64
import hashlib
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from airflow_edgesched.clock import clock
from airflow_edgesched.refresh.status import Status
from airflow_edgesched.report import charts

_TEMPLATES = Path(__file__).parent / "templates"
_ENVIRONMENT = Environment(
    loader=FileSystemLoader(_TEMPLATES),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.filters["clock"] = clock


def render_page(status: Status, in_airflow: bool = False) -> str:
    """The only script is the theme's, in Airflow, and the page's policy allows no other."""
    script = (_TEMPLATES / "theme.js").read_text() if in_airflow else ""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = _ENVIRONMENT.get_template("page.html")
    return page.render(status=status, charts=charts, script=script, script_digest=digest)
