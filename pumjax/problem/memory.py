"""Refusing a fit that would not find room in memory."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax

from pumjax._core.shapes import Object, Shape
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.forward import Bench
from pumjax.problem.record import Problem

# Both are as `benchmarks/large_scans.py memory` measures the peaks.
_COPIES = 10  # That a search keeps of the field on the detector, the exit waves and the object.
_VERDICT_COPIES = 15  # That the verdict's conjugate gradients add of the object and the masks.
_LEAST_CHECKED = 2**22  # Pixels. Smaller problems fit anywhere, and should not wait for the check.


def has_room(problem: Problem, starts: int = 1, share: float = 1) -> bool:
    """Tell whether a problem's devices have the memory for it. Only shapes count, so it may be traced.

    ``share`` is that of the frames which are fitted at a time.
    """
    waves = starts * problem.modes * (1 if problem.optics.bandwidth is None else problem.optics.line_count)
    is_small = waves * max(problem.magnitudes.size, math.prod(problem.object_shape)) < _LEAST_CHECKED
    return is_small or needed_bytes(problem, starts, share) <= _room_for(problem)


def _room_for(problem: Problem) -> float:
    mesh = problem.bench.coupling.mesh
    return available_bytes(1 if mesh is None else mesh.size)


def check_memory(problem: Problem, starts: int = 1, share: float = 1) -> None:
    """Refuse a problem unless it `has_room`."""
    if not has_room(problem, starts, share):
        needed, room = needed_bytes(problem, starts, share), _room_for(problem)
        remedy = "Crop the patterns (--crop), select fewer (--frames), or use fewer starts."
        if math.prod(problem.object_shape) > share * problem.magnitudes.size:
            remedy = f"The object has shape {problem.object_shape}. Check the unit of the shifts (--shift-unit)."
        raise ValueError(
            f"This solve would need about {needed / 2**30:.1f} GiB, and there are {room / 2**30:.1f}. {remedy}"
        )


def check_planned(frames: int, pattern_shape: Shape, f: Object) -> None:
    """Refuse a bench whose frames and bound would not fit, before any frame is made."""
    needed = (_COPIES * frames * math.prod(pattern_shape) + 2 * _VERDICT_COPIES * f.size) * f.dtype.itemsize
    if needed > (room := available_bytes()):
        raise ValueError(
            f"This plan would need about {needed / 2**30:.1f} GiB, and there are {room / 2**30:.1f}. "
            "Plan with a smaller object or detector."
        )


def needed_bytes(problem: Problem, starts: int = 1, share: float = 1) -> float:
    """Return about the peak of a fit and its verdict."""
    x = Estimate(jax.ShapeDtypeStruct(problem.object_shape, problem.mask.dtype), problem.mask)
    model = jax.eval_shape(Bench.model, problem.bench)
    leaving, field = jax.eval_shape(lambda model, x: (model.coupling.waves(x), model.field(x)), model, x)
    of_search = starts * _COPIES * (share * (field.size + leaving.size) + x.object.size)
    of_verdict = _VERDICT_COPIES * share * (x.object.size + x.mask.size)
    return (of_search + of_verdict) * leaving.dtype.itemsize


def available_bytes(devices: int = 1) -> float:
    """Return the memory of so many accelerators, or else the machine's or the job's. Infinity if that is unknown."""
    if limit := sum((device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices()[:devices]):
        return limit
    room = math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):
        room = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        import resource  # Windows has neither.

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            room = min(room, limit)
    return min([room, *cgroup_limits()])


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the limits of this process's Linux control group, and of all above it. SLURM sets one far up."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        tree, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")  # Version 1, or 2.
        for folder in (path := Path(group.lstrip("/")), *path.parents):
            with contextlib.suppress(OSError, ValueError):  # A container sees only part of the tree. "max" is none.
                yield int((root / "sys/fs/cgroup" / tree / folder / name).read_text())
