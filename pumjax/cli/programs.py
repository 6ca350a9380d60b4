"""Keeping the solvers' programs between runs.

JAX's cache finds a program by its text, so a run must first trace and lower it, which takes longer than a small solve.
This one finds it by its function and the types of its arguments.
"""

import contextlib
import functools
import hashlib
import importlib.util
import io
import os
import pickle
import platform
import re
import zlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from pumjax.formats.atomic import writing
from pumjax.solvers.compiling import Signature

_LIBRARIES = ("jax", "jaxlib", "numpy", "optax")  # Their code is traced too.


class Programs:
    """Compiled programs for one CPU device, in a folder that only its owner can write to."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.loaded: dict[Signature, Callable[..., Any]] = {}
        self.compiling: dict[Signature, Future[Callable[..., Any]]] = {}
        self.threads = ThreadPoolExecutor()  # XLA leaves Python free to trace the next program.

    def prepare(self, signature: Signature, lower: Callable[[], Any]) -> Any:
        """See `Store`."""
        if signature in self.loaded or signature in self.compiling:
            return None
        path = self._path(signature)
        if path is None:
            self.loaded[signature] = lower().compile()
            return None
        if program := _read(path, signature):
            self.loaded[signature] = program
            return None
        lowered = lower()
        if not self.compiling:
            _let_jax_cache(False)
        self.compiling[signature] = self.threads.submit(_write, path, lowered)
        return lowered.out_info

    def program(self, signature: Signature, lower: Callable[[], Any]) -> Callable[..., Any]:
        """See `Store`."""
        self.prepare(signature, lower)
        if signature in self.compiling:
            self.loaded[signature] = self.compiling[signature].result()
            del self.compiling[signature]
            if not self.compiling:
                _let_jax_cache(True)
        return self.loaded[signature]

    def _path(self, signature: Signature) -> Path | None:
        """Return the program's file, or None if JAX's cache is to keep it."""
        described = io.BytesIO()
        pickler = pickle.Pickler(described)
        pickler.fast = True  # Equal values then give equal bytes, whichever of their parts are the same object.
        try:
            pickler.dump((_circumstances(), signature))
        except (pickle.PicklingError, AttributeError, TypeError):  # A setting holds a function, such as an optimizer.
            return None
        return self.folder / f"{signature.name}-{hashlib.sha256(described.getvalue()).hexdigest()}.program"


@functools.cache
def _circumstances() -> tuple[object, ...]:
    """Return all else that shapes a program: the code, JAX's settings and the processor."""
    libraries = [Path(spec.origin) for spec in map(importlib.util.find_spec, _LIBRARIES) if spec and spec.origin]
    files = [*sorted(Path(__file__).parents[1].rglob("*.py")), *libraries]
    code = [(str(path), info.st_size, info.st_mtime_ns) for path in files for info in [path.stat()]]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    processor = platform.node()
    with contextlib.suppress(OSError):  # Like nodes of a cluster can share programs.
        if features := re.search(r"^(flags|Features).*", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            processor = features[0]
    return code, settings, jax.__version__, processor


def _read(path: Path, signature: Signature) -> Callable[..., Any] | None:
    try:
        program, results = pickle.loads(zlib.decompress(path.read_bytes()))
    except (OSError, zlib.error):  # It is not there, or fails its checksum, and will be written anew.
        return None
    return serialize_executable.deserialize_and_load(program, signature.tree, results)


def _write(path: Path, lowered: Any) -> Callable[..., Any]:
    compiled = lowered.compile()
    program, _, results = serialize_executable.serialize(compiled)
    with contextlib.suppress(OSError, ValueError), writing(path, overwrite=True) as draft:
        draft.write_bytes(zlib.compress(pickle.dumps((program, results)), 1))
    return compiled


def _let_jax_cache(allowed: bool) -> None:
    """A program that came out of JAX's cache would be serialised without its machine code."""
    jax.config.update("jax_enable_compilation_cache", allowed)
    compilation_cache.reset_cache()  # It reads that setting only once.
