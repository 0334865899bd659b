"""Random times: the Law interface, its kinds, and Laplace inversion."""
