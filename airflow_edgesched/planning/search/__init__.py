"""Proposes orders and improves them. Nothing in here decides what is used; the evaluator does."""
