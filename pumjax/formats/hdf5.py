"""HDF5 files, with the conventions of NeXus and CXI."""

import contextlib
import math
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from pumjax.formats.geometry import hdf5_lengths, hdf5_positions
from pumjax.formats.lazy import FileError, Header, LazyArray, extra, sliceable, text_of

# Invalid, saturated, hot, dead, shadowed, bad, missing and noisy. "Has signal" and "inside support" are no faults.
_CXI_FAULTS = 0x1 | 0x2 | 0x4 | 0x8 | 0x10 | 0x80 | 0x200 | 0x400
_NEXUS_FAULTS = 0xFFFF
_CXI_TYPES = {"intensity": "intensity", "unphased amplitude": "magnitude"}


@contextlib.contextmanager
def open_hdf5(path: Path, matlab: bool = False) -> Iterator[dict[str, LazyArray]]:
    """Open an HDF5 file. An array with several links appears under each, and only one of them can be preferred."""
    h5py = extra("h5py")
    extra("hdf5plugin")
    with h5py.File(path, "r") as file:
        nodes = dict(_walk(h5py, file, "", [file]))
        if matlab:
            nodes = {name: node for name, node in nodes.items() if _is_matlab_array(name, node)}
        signals = _cxi_signals(nodes) or _nexus_signals(file, nodes)
        aliases: dict[Any, list[str]] = {}
        for name in sorted(nodes, key=lambda name: name not in signals):
            aliases.setdefault(nodes[name], []).append(name)
        arrays: dict[str, LazyArray] = {}
        for node, names in aliases.items():
            array = _dangling(names[0], node) if isinstance(node, str) else _dataset(node)
            if len(array.shape) > 1 and not isinstance(node, str) and not matlab:
                array = array._replace(header=_header(file, names))
            array = array._replace(preferred=names[0] in signals)
            arrays |= dict.fromkeys(names, array)
        yield arrays


def _walk(h5py: Any, group: Any, prefix: str, above: list[Any]) -> Iterator[tuple[str, Any]]:
    """Yield every path to a dataset, through links. A dangling link yields its target as text."""
    for key in group:
        try:
            node = group[key]
        except (KeyError, OSError, RuntimeError):
            link = group.get(key, getlink=True)
            if not hasattr(link, "path"):
                raise
            yield prefix + key, f"{link.filename}:{link.path}" if hasattr(link, "filename") else link.path
            continue
        if isinstance(node, h5py.Dataset):
            yield prefix + key, node
        elif isinstance(node, h5py.Group) and node not in above:
            yield from _walk(h5py, node, f"{prefix}{key}/", [*above, node])


def _is_matlab_array(name: str, node: Any) -> bool:
    attributes = getattr(node, "attrs", {})
    text = text_of(attributes.get("MATLAB_class", "")) == "char"
    return not (name.startswith("#") or text or "MATLAB_empty" in attributes)


def _dangling(name: str, target: str) -> LazyArray:
    """Keep a dangling link as a candidate, so that no other array is taken in its place unasked."""

    def fail() -> NoReturn:
        raise FileError(
            f"has a dangling link: {name} points to {target}, which is missing. Put the linked file beside it."
        )

    return LazyArray((0, 0), np.dtype(float), fail)


def _dataset(node: Any) -> LazyArray:
    if node.shape is None:
        return LazyArray((), np.dtype(object), lambda: np.array(None))
    for source in node.virtual_sources() if node.is_virtual else ():
        # HDF5 fills a missing source with a constant, and says nothing.
        home = Path(node.file.filename)
        where = home if source.file_name == "." else home.parent / source.file_name
        if "%" not in source.file_name and not (where.exists() or (home.parent / where.name).exists()):
            return _dangling(node.name, source.file_name)
    array = sliceable(node)
    if node.dtype.names != ("real", "imag"):
        return array
    frame: Any = array.frame

    def joined(pairs: np.ndarray) -> np.ndarray:
        return pairs["real"] + 1j * pairs["imag"]

    return array._replace(
        dtype=np.result_type(node.dtype["real"], np.complex64),
        whole=lambda: joined(array.whole()),
        frame=lambda *at: joined(frame(*at)),
    )


def _cxi_signals(nodes: dict[str, Any]) -> list[str]:
    for group in ("data", "image", r"instrument_\d+/detector"):
        if names := [name for name in nodes if re.fullmatch(rf"entry_\d+/{group}_\d+/data", name)]:
            return names
    return []


def _nexus_signals(file: Any, nodes: dict[str, Any]) -> list[str]:
    """Return the signals of the NXdata groups: only the default group's, if the file names one."""
    signals = []
    for name, node in nodes.items():
        folder, key = posixpath.split(name)
        marks = file[folder or "/"].attrs
        named = text_of(marks.get("signal", "")) == key or text_of(getattr(node, "attrs", {}).get("signal", "")) == "1"
        if text_of(marks.get("NX_class", "")) == "NXdata" and (
            named or ("signal" not in marks and key.startswith("data"))
        ):
            signals.append(name)
    chosen = ""
    while (key := text_of(file[chosen or "/"].attrs.get("default", ""))) and f"{chosen}/{key}" in file and key != ".":
        chosen += f"/{key}"
    return [name for name in signals if f"/{name}".startswith(chosen + "/")] or signals


def _header(file: Any, names: list[str]) -> Header:
    """Read the fields beside a dataset, in any of the groups that link to it."""
    groups = [posixpath.dirname(name) for name in names if posixpath.basename(name).startswith("data")]
    cxi = [file[group] for group in groups if re.match(r"entry_\d+/", group)]

    def beside(key: str, groups: list[Any]) -> Any:
        return next((group[key] for group in groups if hasattr(group.get(key), "dtype")), None)

    def value(key: str) -> Any:
        field = beside(key, cxi)
        return None if field is None or field.size > 3 else np.ravel(field[()])

    quantity = origin = center = None
    if (kind := value("data_type")) is not None:
        quantity = _CXI_TYPES.get(text_of(kind).lower(), text_of(kind))
    if (space := value("data_space")) is not None and text_of(space).lower() == "real":
        quantity = "a real-space image"
    if (shifted := value("is_fft_shifted")) is not None:
        origin = "corner" if int(shifted[0]) else "center"
    if (position := value("image_center")) is not None and origin != "corner":
        # CXI gives (x, y, z), with (0, 0) at the first pixel's outer corner.
        center = tuple(math.floor(x) for x in reversed(position))
    flags, bits = beside("mask", cxi), _CXI_FAULTS
    if flags is None:
        flags, bits = beside("pixel_mask", [file[group or "/"] for group in groups]), _NEXUS_FAULTS
    return Header(
        quantity,
        origin,
        center,
        None if flags is None else _faults(flags, bits),
        hdf5_lengths(file, names),
        *hdf5_positions(file, names),
    )


def _faults(flags: Any, bits: int) -> LazyArray:
    array: Any = sliceable(flags)
    return array._replace(
        whole=lambda: array.whole().astype(np.int64) & bits != 0,
        frame=lambda *at: array.frame(*at).astype(np.int64) & bits != 0,
    )
