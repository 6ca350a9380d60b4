"""JAX settings that the command line owns. The library changes none."""

import contextlib
import os
import re
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs

_MOST_DEVICES = 16  # Each has its own copy of the object, and they share the memory's bandwidth.
_CACHE_BYTES = 2**28  # It holds the programs of several hundred benches. Those that were used longest ago go first.


def configure(cache: bool, all_cores: bool = False) -> None:
    """Reuse compiled programs between runs, draw without a screen, and make each core a device if asked."""
    os.environ.setdefault("MPLBACKEND", "agg")
    if all_cores and jax.config.jax_num_cpu_devices < 0:  # type: ignore[attr-defined]
        with contextlib.suppress(RuntimeError):  # JAX has started already, in a program that calls main().
            jax.config.update("jax_num_cpu_devices", min(_cores(), _MOST_DEVICES))
    folder = private_folder() if cache else None
    jax.config.update("jax_enable_compilation_cache", folder is not None)  # JAX's own variables may name a folder.
    if folder:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        if jax.config.jax_compilation_cache_max_size < 0:  # type: ignore[attr-defined]
            jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
        warnings.filterwarnings("always", "Error reading persistent compilation cache")


def _cores() -> int:
    """Return the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def healed(warning: str) -> bool:
    """If a warning is of a cut cache entry, remove that program's entries: JAX never replaces one."""
    match = re.match(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'", warning)
    if match and (folder := private_folder()):
        for entry in folder.glob(f"{match[1]}-*"):
            entry.unlink(missing_ok=True)
    return bool(match)


def private_folder() -> Path | None:
    """Return the cache folder, or None if others could write to it: what it holds is run as code."""
    folder = Path(os.environ.get("PUMJAX_CACHE") or platformdirs.user_cache_dir("pumjax", appauthor=False))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        info = folder.stat()
    except OSError:
        return None
    if hasattr(os, "getuid") and (info.st_uid != os.getuid() or info.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        warnings.warn(f"Others can write to {folder}, so it is not used as a cache. Run chmod 700 on it.", stacklevel=1)
        return None
    return folder


@contextlib.contextmanager
def memory_errors() -> Iterator[None]:
    """Turn XLA's report of a lack of memory into Python's."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
            raise
        raise MemoryError from None
