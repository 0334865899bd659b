"""From measured times to gate rates."""
