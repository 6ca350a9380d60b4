"""Fourier phase retrieval with a roughly known mask.

Names load on first use, so that ``pumjax --help`` does not wait for JAX. ``__init__.pyi`` lists them.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
