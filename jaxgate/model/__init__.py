"""What is being studied: networks, walks, gates and passages."""
