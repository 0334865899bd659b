"""What lets one piece of code run eagerly and under the transformations of JAX, on any device."""
