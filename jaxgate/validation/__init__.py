"""The checks behind `jaxgate validate`."""
