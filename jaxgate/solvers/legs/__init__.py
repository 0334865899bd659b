"""The legs of an ungated walk, with no sampling noise."""
