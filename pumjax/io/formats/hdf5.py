"""HDF5 files: their datasets, through links, and the parts of them that are absent."""

import contextlib
import errno
import functools
import importlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import h5py
import numpy as np

from pumjax._core.shapes import Shape
from pumjax.io.formats import nexus, peers
from pumjax.io.formats.lazy import FileError, LazyArray, concatenated, extra, text_of

_MAX_DEPTH = 8  # Of virtual datasets within virtual datasets.
_BUILT_IN_FILTERS = 256  # Filters with higher numbers are plugins, except h5py's own LZF.
_LZF = 32000
_NO_LOCKS = errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, 524  # The last is what Lustre and Cray's DVS answer.
_Keys = tuple[str | bytes, ...]


class _Entry(NamedTuple):
    """A dataset, described so that its file need not stay open: a master may link to hundreds."""

    keys: _Keys
    identity: Any
    shape: Shape
    dtype: np.dtype
    dangling: str = ""


@contextlib.contextmanager
def open_hdf5(path: Path, matlab: bool = False) -> Iterator[dict[str, LazyArray]]:
    """Open an HDF5 file. An array with several links appears under each, and only one of them can be preferred."""
    with contextlib.suppress(ImportError):
        importlib.import_module("hdf5plugin")
    with _file(path) as file:
        entries = dict(_walk(file, (), [file], matlab))
        signals = [] if matlab else nexus.signals(file, list(entries))
        aliases: dict[Any, list[str]] = {}
        for name in sorted(entries, key=lambda name: name not in signals):
            aliases.setdefault(entries[name].identity, []).append(name)
        arrays: dict[str, LazyArray] = {}
        for names in aliases.values():
            entry = entries[names[0]]
            array = _dangling(names[0], entry.dangling) if entry.dangling else _dataset(file, entry)
            if len(array.shape) > 1 and not entry.dangling and not matlab:
                array = array._replace(header=functools.partial(nexus.header, file, names, math.prod(array.shape[:-2])))
            parts = nexus.by_image_key(file, names, array) if len(array.shape) == 3 and not matlab else {}
            arrays |= dict.fromkeys(names, parts.pop("", array)._replace(preferred=names[0] in signals)) | parts
        for group, members in nexus.numbered_series(signals).items():
            whole = concatenated([arrays[name] for name in members])
            arrays |= {name: arrays[name]._replace(preferred=False) for name in members} | {group: whole}
        yield arrays if matlab else peers.with_scan(file, arrays)


def _file(path: Path) -> Any:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if isinstance(error, BlockingIOError):
            raise FileError("is in use: another program has it open for writing. Close it there, or copy it.") from None
        if error.errno in _NO_LOCKS:
            return h5py.File(path, "r", locking=False)
        with contextlib.suppress(OSError):  # An acquisition that allows readers may still run, or was stopped.
            return h5py.File(path, "r", swmr=True)
        raise


def _name(keys: _Keys) -> str:
    return "/".join(key.decode("latin-1") if isinstance(key, bytes) else key for key in keys)


def _walk(group: Any, above: _Keys, parents: list[Any], matlab: bool) -> Iterator[tuple[str, _Entry]]:
    """Yield every path to a dataset, through links."""
    for key in group:
        keys = (*above, key)
        if matlab and key in ("#refs#", "#subsystem#"):
            continue
        try:
            node = group[key]
        except (KeyError, OSError, RuntimeError):
            link = group.get(key, getlink=True)
            if not hasattr(link, "path"):
                raise
            target = f"{link.filename}:{link.path}" if hasattr(link, "filename") else link.path
            yield _name(keys), _Entry(keys, target, (0, 0), np.dtype(float), target)
            continue
        if isinstance(node, h5py.Group) and node not in parents:
            yield from _walk(node, keys, [*parents, node], matlab)
        elif isinstance(node, h5py.Dataset):
            yield from _matlab_entries(_name(keys), node, _MAX_DEPTH) if matlab else [(_name(keys), _entry(keys, node))]


def _entry(keys: _Keys, node: Any) -> _Entry:
    identity = node.file.filename, h5py.h5o.get_info(node.id).addr
    return _Entry(keys, identity, node.shape or (), np.dtype(object) if node.shape is None else node.dtype)


def _matlab_entries(name: str, node: Any, depth: int) -> Iterator[tuple[str, _Entry]]:
    """Yield a MATLAB array, or those in a cell, which holds references to them."""
    if isinstance(node, h5py.Group):
        for key in node if depth else ():
            yield from _matlab_entries(f"{name}/{key}", node[key], depth - 1)
    elif h5py.check_ref_dtype(node.dtype):
        for index, reference in enumerate(np.ravel(node[()]) if depth else (), 1):
            yield from _matlab_entries(f"{name}/{index}", node.file[reference], depth - 1)
    elif text_of(node.attrs.get("MATLAB_class", "")) != "char" and "MATLAB_empty" not in node.attrs:
        yield name, _entry((node.name,), node)


def _dangling(name: str, target: str) -> LazyArray:
    """Keep a dangling link as a candidate, so that no other array is taken in its place unasked."""
    return LazyArray((0, 0), np.dtype(float), functools.partial(_refuse_dangling, name, target))


def _refuse_dangling(name: str, target: str) -> NoReturn:
    raise FileError(f"has a dangling link: {name} points to {target}, which is missing. Put it at that path.")


def _dataset(file: Any, entry: _Entry) -> LazyArray:
    paired = entry.dtype.names == ("real", "imag")

    @functools.cache
    def written() -> np.ndarray | None:
        return _written(functools.reduce(lambda group, key: group[key], entry.keys, file))

    def read(axis: int | None = None, index: int = 0) -> np.ndarray:
        boxes, node = written(), functools.reduce(lambda group, key: group[key], entry.keys, file)
        try:
            values = np.array(node[() if axis is None else (slice(None),) * axis + (index,)])
        except OSError:
            plan = node.id.get_create_plist()
            codes = [plan.get_filter(i)[0] for i in range(plan.get_nfilters())]
            if node.is_virtual or any(code >= _BUILT_IN_FILTERS and code != _LZF for code in codes):
                extra("hdf5plugin")
            raise
        values = values["real"] + 1j * values["imag"] if paired else values
        return values if boxes is None else _without_absent(values, boxes, axis, index, _name(entry.keys))

    dtype = np.result_type(entry.dtype["real"], np.complex64) if paired else entry.dtype
    return LazyArray(entry.shape, dtype, read, read, any_axis=True)


def _written(node: Any) -> np.ndarray | None:
    """Return the boxes of a dataset that hold data, as first and last corners, or None if it all does.

    HDF5 fills the rest with a constant, and says nothing.
    """
    if node.dtype.kind not in "biufc" or node.ndim < 2:
        return None
    if node.is_virtual:
        _check_sources(node, _MAX_DEPTH)
        spaces = [source.vspace for source in node.virtual_sources()]
        if any(source.file_name.count("%b") for source in node.virtual_sources()):
            return None  # HDF5 ends such a series at its first missing file.
        return np.array([space.get_select_bounds() for space in spaces]).reshape(-1, 2, node.ndim)
    if node.chunks is None:
        return None if node.id.get_storage_size() or node.external else np.zeros((0, 2, node.ndim), int)
    if node.id.get_num_chunks() >= math.prod(-(-n // c) for n, c in zip(node.shape, node.chunks, strict=True)):
        return None
    corners: list[Shape] = []
    node.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    first = np.array(corners, int).reshape(-1, node.ndim)
    return np.stack([first, first + np.array([node.chunks]) - 1], axis=1)


def _check_sources(node: Any, depth: int) -> None:
    """Refuse a virtual dataset unless each source opens, where HDF5 would look for it."""
    home = Path(node.file.filename)
    for name, inside in {(source.file_name, source.dset_name) for source in node.virtual_sources()}:
        if "%b" in name + inside:
            continue
        given = Path(name.replace("%%", "%"))
        places = [given, home.parent / given.name] if given.is_absolute() else [home.parent / given, given]
        if not (found := [home] if name == "." else [place for place in places if place.is_file()]):
            _refuse_dangling(node.name, name)
        with _file(found[0]) as file:
            source = file.get(inside)
            if not isinstance(source, h5py.Dataset):
                link = file.get(inside, getlink=True)
                _refuse_dangling(node.name, getattr(link, "filename", f"{found[0].name}:{inside}"))
            if source.is_virtual and depth:
                _check_sources(source, depth - 1)
            elif (boxes := _written(source)) is not None:
                raise FileError(
                    f"takes {node.name} from {found[0].name}:{inside}, of which only {len(boxes)} chunks were written. "
                    "Read that file itself, and select its complete frames with --frames."
                )


def _without_absent(values: np.ndarray, boxes: np.ndarray, axis: int | None, index: int, name: str) -> np.ndarray:
    """Turn absent pixels into NaN, and refuse a frame that is absent altogether."""
    if axis is not None:
        boxes = np.delete(boxes[(boxes[:, 0, axis] <= index) & (index <= boxes[:, 1, axis])], axis, axis=2)
    present = np.zeros(values.shape, bool)
    for first, last in boxes:
        present[tuple(map(slice, first, last + 1))] = True
    empty = np.flatnonzero(~present.any(axis=(-2, -1)) if present.ndim > 1 else ~present.any())
    if len(empty):
        raise FileError(
            f"has no data in frame {empty[0] if axis is None else index} of {name}: it was never written. "
            "Select the others with --frames."
        )
    return values if present.all() else np.where(present, values.astype(np.result_type(values, np.float32)), np.nan)
