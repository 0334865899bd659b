"""The backward pass of a traced simulation."""
