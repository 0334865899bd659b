"""The checks and the matching of labels that every argument goes through."""
