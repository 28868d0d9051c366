"""Finds weights and edges, and judges them on days that it did not search. Start at planner.py."""
