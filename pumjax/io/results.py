"""Result files: .npz and CXI, with the same fields."""

import dataclasses
import importlib.metadata
import io
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pumjax._core.arrays import in_precision
from pumjax.evidence.result import Result, Verdict
from pumjax.io.formats.atomic import writing
from pumjax.io.formats.lazy import FileError, text_of
from pumjax.io.formats.names import Source, split_source
from pumjax.io.formats.opening import arrays_of, explained
from pumjax.io.formats.reading import MAX_BYTES
from pumjax.io.images import SUFFIXES, save_images
from pumjax.model.records import describe_instrument, describe_optics, restore_instrument, restore_optics

_FORMAT, _VERSION = "pumjax-result", 4
_CXI_IMAGE = "entry_1/image_1"
_CXI_FIELDS = f"{_CXI_IMAGE}/process_1/pumjax"
_PREFIXES = {".npz": "", ".cxi": f"{_CXI_FIELDS}/"}
_FIELDS = [field.name for field in dataclasses.fields(Result)]
_MAY_BE_NONE = ["whiteness", "disagreement", "free_residual"]
_OPTIONAL = _MAY_BE_NONE + _FIELDS[_FIELDS.index("optics") :]  # Each version adds some.
_RECORDS: dict[str, tuple[Callable[[Any], Any], Callable[[Any, np.dtype], Any]]] = {
    "optics": (describe_optics, restore_optics),
    "instrument": (describe_instrument, restore_instrument),
    "uncertainty": (describe_instrument, restore_instrument),
    **dict.fromkeys(("held_fixed", "ambiguities", "followed"), (list, lambda names, _: tuple(names))),
    "plane_is_open": (bool, lambda flag, _: flag),
    "reached": (
        lambda marks: {name: np.asarray(x).tolist() for name, x in marks.items()},
        lambda marks, real: {name: in_precision(np.asarray(x), real) for name, x in marks.items()},
    ),
}
"""The fields that are stored as JSON, and how to write and read them."""


def check_result_file(path: Path) -> None:
    """Find out, before the solve, whether `save_result` knows this kind of file."""
    if path.suffix.lower() not in (".npz", ".cxi"):
        raise ValueError(f"{path} has the wrong extension for a result. Use .npz or .cxi, or for images .tif.")


def save_result(
    path: Source,
    result: Result,
    *,
    settings: Mapping[str, Any] | None = None,
    seed: int | None = None,
    overwrite: bool = False,
) -> None:
    """Write a result to .npz or .cxi, whole or not at all. ``settings`` are stored as JSON, with the seed.

    A .tif holds only the images. See `save_images`.
    """
    path = Path(path)
    if path.suffix.lower() in SUFFIXES:
        return save_images(path, result, overwrite=overwrite)
    check_result_file(path)
    record = {**(settings or {}), **({} if seed is None else {"seed": int(seed)})}
    values = {name: value for name in _FIELDS if (value := getattr(result, name)) is not None}
    fields = {
        name: json.dumps(_RECORDS[name][0](x)) if name in _RECORDS else np.asarray(x) for name, x in values.items()
    }
    entries: dict[str, Any] = fields | {
        "format": _FORMAT,
        "version": _VERSION,
        "settings": json.dumps(record, default=str),
    }
    with writing(path, overwrite) as draft:
        if path.suffix.lower() == ".npz":
            with draft.open("wb") as file:
                np.savez(file, **entries)
            return
        import h5py  # Slow to import, and most results do not need it.

        content = io.BytesIO()  # HDF5 itself does not survive a full disk.
        with h5py.File(content, "w") as cxi:
            cxi["cxi_version"] = 160
            cxi[f"{_CXI_IMAGE}/data"] = entries.pop("object")
            cxi[f"{_CXI_IMAGE}/data_space"] = "real"
            cxi[f"{_CXI_IMAGE}/data_type"] = "electron density"
            cxi[f"{_CXI_IMAGE}/process_1/program"] = "pumjax"
            cxi[f"{_CXI_IMAGE}/process_1/version"] = importlib.metadata.version("pumjax")
            cxi["entry_1/data_1/data"] = cxi[f"{_CXI_FIELDS}/object"] = h5py.SoftLink(f"/{_CXI_IMAGE}/data")
            for name, value in entries.items():
                cxi[f"{_CXI_FIELDS}/{name}"] = value
            if (pixel := getattr(result.optics, "object_pixel", None)) is not None:
                down, across = np.broadcast_to(np.asarray(pixel, float), 2)
                rows, columns = result.object.shape[-2:]
                cxi[_CXI_IMAGE].update(
                    image_size=[columns * across, rows * down, 0], x_pixel_size=across, y_pixel_size=down
                )
        draft.write_bytes(content.getbuffer())


def load_result(path: Source, *, max_bytes: int = MAX_BYTES) -> Result:
    """Read a result. Its fields are NumPy arrays, in the precision that they were saved in."""
    entries: dict[str, Any] = _read(Path(path), _FIELDS, max_bytes)
    with explained(Path(path)):
        for name in _RECORDS.keys() & entries.keys():
            entries[name] = _RECORDS[name][1](json.loads(text_of(entries[name])), entries["residual"].dtype)
    entries = dict.fromkeys(_MAY_BE_NONE) | entries
    if entries["whiteness"] is None and entries["verdict"] == Verdict.DOUBTFUL:  # As version 3 wrote an unjudged fit.
        entries["verdict"] = np.asarray(Verdict.UNJUDGED, np.int32)
    return Result(**entries)


def load_settings(path: Source) -> dict[str, Any]:
    """Read the settings that were saved with a result. The seed is under "seed"."""
    return json.loads(text_of(_read(Path(path), ["settings"], MAX_BYTES)["settings"]))


def result_mask(source: Source) -> Source:
    """Return the name of the fitted mask in a result file, and any other file's name as it is."""
    if split_source(source)[1]:
        return source
    try:
        _read(split_source(source)[0], [], 0)
    except ValueError:
        return source
    return f"{source}::{_PREFIXES[Path(source).suffix.lower()]}mask"


def _read(path: Path, names: list[str], max_bytes: int) -> dict[str, np.ndarray]:
    with explained(path):
        prefix = _PREFIXES.get(path.suffix.lower())
        if prefix is None:
            raise FileError("is not a result file. Give the .npz or .cxi that a run wrote.")
        with arrays_of(path, max_bytes) as found:
            if prefix + "format" not in found or text_of(found[prefix + "format"].whole()) != _FORMAT:
                raise FileError("is not a pumjax result. Give the file that a run wrote.")
            if (version := int(found[prefix + "version"].whole())) > _VERSION:
                raise FileError(f"has format version {version}, which is too new. Upgrade pumjax.")
            wanted = {name: found[prefix + name] for name in names if prefix + name in found or name not in _OPTIONAL}
            size = sum(np.prod(array.shape, dtype=float) * array.dtype.itemsize for array in wanted.values())
            if size > max_bytes:
                raise FileError(
                    f"declares {size:.3g} bytes, over the limit of {max_bytes:.3g}. Raise max_bytes (--max-bytes)."
                )
            return {name: array.whole() for name, array in wanted.items()}
