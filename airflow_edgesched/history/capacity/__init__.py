"""Infers the size of each limit, and the scheduler's delays."""
