"""Zarr and OME-Zarr."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pumjax.io.formats.lazy import FileError, LazyArray, extra, sliceable


@contextlib.contextmanager
def open_zarr(path: Path) -> Iterator[dict[str, LazyArray]]:
    """Open a store. Of an OME pyramid, the finest level is its data."""
    zarr = extra("zarr")
    root = zarr.open(path, mode="r")
    nodes = {"": root} | ({} if isinstance(root, zarr.Array) else dict(root.members(max_depth=None)))
    finest = {
        f"{name}/{pyramid['datasets'][0]['path']}".lstrip("/")
        for name, node in nodes.items()
        for pyramid in node.attrs.get("ome", node.attrs).get("multiscales", ())
        if not name.startswith("labels")
    }
    yield {
        name: _array(node)._replace(preferred=name in finest)
        for name, node in nodes.items()
        if isinstance(node, zarr.Array)
    }


def _array(node: Any) -> LazyArray:
    has_holes = node.nchunks_initialized < node.nchunks

    def checked(values: np.ndarray) -> np.ndarray:
        """Zarr stores no chunk that equals its fill value, so only a whole frame of it shows that data are absent."""
        if has_holes and values.ndim > 1 and (values == (node.fill_value or 0)).all(axis=(-2, -1)).any():
            raise FileError("has a frame that was never written. Select the others with --frames.")
        return values

    return sliceable(node).mapped(checked)
