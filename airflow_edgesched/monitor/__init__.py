"""A DAG's state, the deployment's health, and metrics."""
