"""The host's part of a run: trial walkers, threads, devices and clusters."""
