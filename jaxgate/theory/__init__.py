"""The renewal equations, what follows from them, and exact passages."""
