"""Sparse Markov chains on the host, solved with no subtraction and so at any stiffness."""
