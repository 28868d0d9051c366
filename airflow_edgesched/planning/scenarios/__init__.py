"""Drawn days, and what is measured on them."""
