"""Figures. Each function draws on the axes that it is given, or on new ones, and returns them."""

from .curves import density, sweep
from .fits import fit
from .networks import network
from .paths import trajectory

__all__ = ["density", "fit", "network", "sweep", "trajectory"]
