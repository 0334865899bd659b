"""Gated reactions on networks: fast simulation, differentiable theory and inference in JAX.

`__init__.pyi` lists the whole public interface. Each name is imported on first use, so that the command can
give its help without loading JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
# A star import should not load Matplotlib.
__all__.remove("plots")
