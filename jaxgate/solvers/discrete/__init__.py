"""Exact curves in discrete time, for a walk whose waits all take one fixed time."""
