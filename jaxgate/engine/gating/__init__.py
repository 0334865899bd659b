"""The gate as a walker meets it on a target."""
