"""Refusing a solve that cannot fit into memory."""

import contextlib
import math
import os
from pathlib import Path

import jax

from pumjax.model.coupling import Estimate
from pumjax.model.forward import Bench
from pumjax.problem import Problem

_COPIES = 10  # Of the field on the detector and of the exit waves, as benchmarks/speed.py measures a solve's peak.
_LEAST_CHECKED = 2**22  # Pixels. Smaller problems fit anywhere, and should not wait for the check.


def check_memory(problem: Problem, starts: int) -> None:
    """Refuse a problem that needs more than its devices have."""
    if starts * max(problem.magnitudes.size, math.prod(problem.object_shape)) < _LEAST_CHECKED:
        return
    x = Estimate(jax.ShapeDtypeStruct(problem.object_shape, problem.mask.dtype), problem.mask)  # type: ignore[arg-type]
    model = jax.eval_shape(Bench.model, problem.bench)
    waves, field = jax.eval_shape(lambda model, x: (model.coupling.waves(x), model.field(x)), model, x)
    needed = starts * _COPIES * (field.size + waves.size + math.prod(problem.object_shape)) * waves.dtype.itemsize
    if needed > (room := available_bytes()):
        raise ValueError(
            f"This solve would need about {needed / 2**30:.1f} GiB, and there are {room / 2**30:.1f}. "
            "Crop the patterns (--crop), select fewer (--frames), or use fewer starts."
        )


def available_bytes() -> float:
    """Return the accelerators' memory, or else the machine's or its container's. Infinity if that is unknown."""
    if limit := sum((device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices()):
        return limit
    room = math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):
        room = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        room = min(room, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return room
