"""Refresh, withdrawal, rollback and status."""
