"""Tables that tell where a walker goes in one hop, or in many at once."""
