"""The stepping schemes, one to a file. All are exact in distribution, and `choose.py` picks among them."""
