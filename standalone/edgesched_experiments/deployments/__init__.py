"""Deployments to test, train and benchmark on: generated ones, and Mozilla's graphs."""
