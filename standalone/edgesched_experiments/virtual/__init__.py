"""Airflow's own scheduler, task runner and APIs in one process, on a clock that we move."""
