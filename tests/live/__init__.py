"""This folder is a package so that its shared Airflow, which is busy even when idle, ends with it."""
