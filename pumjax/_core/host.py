"""The settings under which NumPy works beside XLA."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import threadpoolctl

_lock = threading.Lock()
_limits: list[Any] = []  # One entry for each call that is running. Only the first holds the settings to restore.


@functools.cache
def _controller() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def host_work() -> Iterator[None]:
    """For the time of a call, keep BLAS to one thread and silence NumPy's warnings of overflow.

    BLAS's idle threads spin on the cores that XLA needs, which makes a small factorisation twenty times slower on a
    busy machine. And a fit that diverges ends with a status that says so.
    """
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            if (first := _limits.pop()) is not None:
                first.restore_original_limits()
