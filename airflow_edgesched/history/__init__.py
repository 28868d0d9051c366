"""Reads what ran, from the database or REST, and turns it into a model."""
