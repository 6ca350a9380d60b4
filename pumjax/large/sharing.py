"""Sharing tiles out over devices and processes."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from pumjax._core.arrays import Tree
from pumjax._core.host import host_work


def checked_devices(devices: Sequence[Any] | None) -> list[Any]:
    """Return a caller's devices, or else this process's."""
    if devices is None:
        return jax.local_devices()
    if not isinstance(devices, Sequence) or not devices or not all(isinstance(one, jax.Device) for one in devices):
        raise ValueError(f"devices is {devices!r}. Give a list, such as jax.devices().")
    if {device.process_index for device in devices} not in ({jax.process_index()}, set(range(jax.process_count()))):
        raise ValueError("devices must be this process's own, or some of every process. Give jax.devices().")
    return list(devices)


def summed(work: Callable[[np.ndarray], Tree], count: int, devices: list[Any]) -> Tree:
    """Give each device a run of the numbers below ``count``, and return to every process the sum of all their work."""
    shares = zip(devices, np.array_split(np.arange(count), len(devices)), strict=True)
    own = [(device, share) for device, share in shares if device.process_index == jax.process_index()]
    is_double = jax.dtypes.canonicalize_dtype(float) == np.float64

    def on_device(device: Any, share: np.ndarray) -> Tree:
        with (
            jax.default_device(device),
            jax.enable_x64(is_double),
            host_work(),
        ):  # Each thread has its own.
            return work(share)

    with ThreadPoolExecutor(len(own)) as threads:
        others = [threads.submit(on_device, *one) for one in own[1:]]
        parts = on_device(*own[0]), *(other.result() for other in others)
    total = jax.tree.map(lambda first, *rest: sum(rest, first), *parts)
    if len(own) == len(devices):
        return total
    return jax.tree.map(lambda x: x.sum(axis=0, dtype=x.dtype), multihost_utils.process_allgather(total))


def in_any_process(flag: bool, devices: list[Any]) -> bool:
    """Tell whether a flag is set in any of the processes that have these devices. All must ask together."""
    return bool(summed(lambda _: np.int32(flag), 0, devices))
