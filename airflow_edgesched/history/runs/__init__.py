"""Recorded runs: their tries, their kinds, and the days that they fall into."""
