"""The `search` method: the shortest schedule for durations that are taken as exact."""
