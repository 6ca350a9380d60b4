"""Fourier phase retrieval with a roughly known mask.

Names load on first use, so that ``pumjax --help`` does not wait for JAX. ``__init__.pyi`` lists them.
"""

import sys

import lazy_loader

from pumjax.moved import MovedModules

sys.meta_path.insert(0, MovedModules())
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
