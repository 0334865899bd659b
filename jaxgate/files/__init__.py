"""Readers of networks, times and gates, and saved results."""
