"""Finds what each task waits for, from what it declares and from history."""
