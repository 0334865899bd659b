"""Random bits, times and sums that keep their digits in 32-bit types."""
