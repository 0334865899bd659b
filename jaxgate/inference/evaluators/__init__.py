"""The ways to the terms of a likelihood and to their slopes, and the choice among them."""
