"""Monte Carlo. Nothing here imports the theory, so their agreement is a real test."""
