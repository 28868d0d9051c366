"""Proposes and improves orders: the rules, the policy's step, descent and single moves."""
