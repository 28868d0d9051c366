"""Sends a few gauges through Airflow's own metrics, and so to StatsD or OpenTelemetry."""

import logging
import os
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from statistics import median
from typing import Any

from airflow_edgesched.airflow_io.source import Source
from airflow_edgesched.analysis.report import Report
from airflow_edgesched.analysis.summary import Summary
from airflow_edgesched.ledger.state import DeploymentState
from airflow_edgesched.monitor.dag_state import DagState
from airflow_edgesched.monitor.live import live_report
from airflow_edgesched.store.packing import KEY_PREFIX

log = logging.getLogger(__name__)


def figures(report: Report, state: DeploymentState) -> dict[str, float | None]:
    """None stands for what is not known yet."""
    summary, states = Summary(report), Counter(dag.state for dag in report.dags.values())
    fits, replayed = [dag.fit for dag in report.dags.values() if dag.fit], summary.replayed
    return {
        "gain": replayed.share if replayed else None,
        "gain_error": replayed.error if replayed else None,
        "fit": sum(fit.fits for fit in fits) / len(fits) if fits else None,
        "fit_error": median(fit.error for fit in fits) if fits else None,
        "refresh_age": state.last_good_refresh and time.time() - state.last_good_refresh,
        "plans_live": states[DagState.LIVE],
        "plans_pending": states[DagState.PENDING],
        "plans_stale": states[DagState.STALE],
        "plans_withdrawn": sum(dag.withdrawn for dag in report.dags.values()),
        "plans_failed": len(state.failed),
        "forecasts_refuted": len(summary.disagreeing),
        "deadlines_missed": summary.deadlines_met("plan").missed,
        "deadlines_at_risk": len(summary.at_risk),
    }


def emit_stored(source: Source) -> None:
    """It sends what the Variables hold. It never raises, since it also runs after a failure."""
    try:
        if _is_on():
            emit(
                figures(
                    live_report(source), DeploymentState.read(source.read_variables(KEY_PREFIX))
                )
            )
    except Exception as error:
        log.warning("edgesched sent no metrics: %r", error)


def emit(gauges: Mapping[str, float | None]) -> None:
    try:
        if _is_on():
            stats = _airflows_stats()
            for name, value in gauges.items():
                if value is not None:
                    stats.gauge(f"edgesched.{name}", round(value, 4))
            _flush()
    except Exception as error:
        log.warning("edgesched sent no metrics: %r", error)


def _is_on() -> bool:
    from airflow.configuration import conf

    switches = ("statsd_on", "statsd_datadog_enabled", "otel_on")
    in_environment = any(name.startswith("OTEL_EXPORTER") for name in os.environ)
    return in_environment or any(conf.getboolean("metrics", s, fallback=False) for s in switches)


def _airflows_stats() -> Any:
    """From Airflow 3.2, each process must set them up, and a command is not one of Airflow's."""
    try:
        from airflow.sdk.observability import stats
        from airflow.sdk.observability.metrics.stats_utils import get_stats_factory
    except ImportError:
        from airflow.stats import Stats

        return Stats
    if hasattr(stats, "initialize"):
        stats.initialize(factory=get_stats_factory(), export_legacy_names=False)
        return stats
    return get_stats_factory(stats.Stats)()  # type: ignore[call-arg]  # Airflow 3.2.


def _flush() -> None:
    """OpenTelemetry sends once a minute, and Airflow 3.1 does not make it send at exit."""
    with suppress(ImportError):
        from opentelemetry.metrics import get_meter_provider

        getattr(get_meter_provider(), "force_flush", lambda: None)()
