"""The renewal equations of the paper, and their forms for more targets, gate states and events."""
