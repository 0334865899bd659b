"""The exact laws that users get, and what follows from them: flows, bounds and optima."""
