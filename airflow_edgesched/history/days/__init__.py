"""Turns recorded days into workloads, and those into days that could come."""
