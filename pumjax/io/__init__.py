"""Detector files in, result files out.

Names load on first use, so that the command line can read its arguments without JAX. ``__init__.pyi`` lists them.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
