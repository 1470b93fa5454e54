"""Blind restoration of vocal and guitar recordings with LOUDAR, in JAX.

The names in `__init__.pyi` are the public interface. Modules below this one are not, and may change.
"""

import lazy_loader

# Each is imported on first use, so that `loudar --help` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
