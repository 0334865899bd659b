"""What a simulation returns, shared by the engine that makes it and the files that keep it."""
