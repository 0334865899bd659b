"""Passages without sampling noise."""
