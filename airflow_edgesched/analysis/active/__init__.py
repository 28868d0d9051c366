"""Forecasts the runs that are under way, by simulating on from Airflow's present state."""
