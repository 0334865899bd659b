"""The methods that solve a process exactly, and the one chooser among them."""
