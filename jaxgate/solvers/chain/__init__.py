"""Solvers of the Markov chain of (node, gate state), which a process is if its waits are exponential."""
