"""Sparing a run the tracing of its programs.

JAX's persistent cache finds a program by its text, so a run would first trace and lower it, which takes longer than a
small solve. This keeps that text too, as ``jax.export`` writes it.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import pickle
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from pumjax.io.formats.atomic import writing

_LIBRARIES = ("jax", "jaxlib", "numpy", "optax")  # Their code is traced too.


@dataclass(frozen=True)
class Exports:
    """A `Tracer` that keeps its work in a folder, which only its owner may be able to write to."""

    folder: Path

    def __call__(self, function: Callable[..., Any], description: str, arrays: list[Any]) -> Callable[..., Any]:
        if " at 0x" in description:  # A setting holds a function, such as an optimizer, which has no lasting name.
            return jax.jit(function)
        digest = hashlib.sha256(repr((description, _circumstances())).encode()).hexdigest()
        path = self.folder / f"{function.__name__}-{digest}.export"
        try:
            text, results = pickle.loads(zlib.decompress(path.read_bytes()))
        except (OSError, zlib.error):  # It is not there, or fails its checksum.
            text, results = _export(function, arrays)
            with contextlib.suppress(OSError, ValueError), writing(path, overwrite=True) as draft:
                draft.write_bytes(zlib.compress(pickle.dumps((text, results)), 1))
        exported = jax.export.deserialize(text)
        call = functools.wraps(function)(lambda *arrays: results.unflatten(exported.call(*arrays)))
        # With the device named, arrays from NumPy and from other programs share one compilation.
        return jax.jit(call, in_shardings=jax.sharding.SingleDeviceSharding(jax.devices()[0]))


def _export(function: Callable[..., Any], arrays: list[Any]) -> tuple[bytearray, Any]:
    """Return the program that gives the leaves of a function's result, and that result's structure."""
    structures = []

    def leaves_of(*arrays: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(*arrays))
        structures.append(structure)
        return leaves

    return jax.export.export(jax.jit(leaves_of))(*arrays).serialize(), structures[0]


@functools.cache
def _circumstances() -> tuple[object, ...]:
    """Return all else that shapes a program: the code, and JAX's settings."""
    libraries = [Path(spec.origin) for spec in map(importlib.util.find_spec, _LIBRARIES) if spec and spec.origin]
    files = [*sorted(Path(__file__).parents[1].rglob("*.py")), *libraries]
    code = [(str(path), info.st_size, info.st_mtime_ns) for path in files for info in [path.stat()]]
    return code, sorted(item for item in os.environ.items() if item[0].startswith("JAX_")), jax.default_backend()
