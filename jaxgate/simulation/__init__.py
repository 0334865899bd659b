"""Runs of walkers, from the engine or from the solved law. It joins the two from above."""
