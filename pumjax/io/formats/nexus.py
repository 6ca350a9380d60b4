"""The conventions of NeXus and CXI: which dataset is the data, and what the file says about it."""

import math
import posixpath
import re
from typing import Any

import numpy as np

from pumjax.io.formats.geometry import groups_below, hdf5_lengths, unused_center
from pumjax.io.formats.lazy import Header, LazyArray, selected, sliceable, text_of
from pumjax.io.formats.positions import hdf5_positions

# Invalid, saturated, hot, dead, shadowed, bad, missing and noisy. "Has signal" and "inside support" are no faults.
_CXI_FAULTS = 0x1 | 0x2 | 0x4 | 0x8 | 0x10 | 0x80 | 0x200 | 0x400
_CXI_INVERTED_UNTIL = 140  # Up to this version bit 0x1 means valid.
_NEXUS_FAULTS = 0xFFFF
_IMAGE_KEYS = 0, 1, 2  # Of the sample, of the bare beam, and dark. 3 is an invalid frame.
_PYNX_NEAR_FIELD = "entry_1/data_1/process_1/configuration/near_field"
_CXI_TYPES = {"intensity": "intensity", "intensities": "intensity", "unphased amplitude": "magnitude"}
_UNUSED = {
    "beam_center_x": unused_center("beam_center_x, beam_center_y"),
    "corner_position": "The file's corner_position is not used. If the beam is off the middle, give --center",
}


def signals(file: Any, names: list[str]) -> list[str]:
    """Return the datasets that the file marks as its data: of NXdata groups, only the default one's if it names one."""
    for group in ("data", "image", r"instrument_\d+/detector"):
        if found := [name for name in names if re.fullmatch(rf"entry_\d+/{group}_\d+/data", name)]:
            return found
    for name in names:
        folder, key = posixpath.split(name)
        marks = getattr(file.get(folder or "/"), "attrs", {})
        if text_of(marks.get("NX_class", "")) == "NXdata" and (
            text_of(marks.get("signal", "")) == key
            or ("signal" not in marks and key.startswith("data"))
            or text_of(getattr(file.get(name), "attrs", {}).get("signal", "")) == "1"
        ):
            found.append(name)
    chosen = ""
    while (key := text_of(file[chosen or "/"].attrs.get("default", ""))) and f"{chosen}/{key}" in file and key != ".":
        chosen += f"/{key}"
    return [name for name in found if f"/{name}".startswith(chosen + "/")] or found


def numbered_series(names: list[str]) -> dict[str, list[str]]:
    """Find the groups whose data are spread over data_000001, data_000002 and so on, as an Eiger writes them."""
    series: dict[str, list[str]] = {}
    for name in sorted(names):
        if re.fullmatch(r"data_[0-9]{6}", posixpath.basename(name)):
            series.setdefault(posixpath.dirname(name), []).append(name)
    return {group: parts for group, parts in series.items() if len(parts) > 1}


def header(file: Any, names: list[str], frames: int) -> Header:
    """Read the fields beside a dataset, in the groups that link to it, and in its detector's."""
    beside = [group for name in names if (group := file.get(posixpath.dirname(name) or "/")) is not None]
    is_data = any(posixpath.basename(name).startswith("data") for name in names) or names[0] in signals(file, names)
    cxi = bool(re.match(r"entry_\d+/", names[0]))
    below = dict(groups_below(file.get(names[0].split("/")[0]), depth=2))
    detectors = [group for group, kind in below.items() if kind == "detector"]
    detectors = [group for group in detectors if group in beside][:1] or detectors * (len(detectors) == 1)
    specific = [one["detectorSpecific"] for one in detectors if one.get("detectorSpecific") is not None]
    groups, in_metres = [*beside, *detectors, *specific] * is_data, cxi or "cxi_version" in file

    def fields(pattern: str) -> list[Any]:
        keys = ((group, key) for group in groups for key in group if re.fullmatch(pattern, text_of(key)))
        return list({field.name: field for group, key in keys if hasattr(field := group.get(key), "dtype")}.values())

    def value(pattern: str) -> Any:
        return next(
            (np.ravel(field[()]) for field in fields(pattern) if field.shape is not None and 0 < field.size <= 3), None
        )

    notes = [note for key, note in _UNUSED.items() if fields(key)]
    factors = [] if np.any(value("flatfield(_correction)?_applied")) else fields("flatfield")
    flats = [*(sliceable(one).mapped(_gains) for one in factors), *map(sliceable, fields("data_white"))]
    monitors = [*fields("monitor"), *(group.get("data") for group in below if is_data and below[group] == "monitor")]
    monitor = next((np.ravel(one[()]) for one in monitors if getattr(one, "size", 0) == frames), None)
    signal = re.escape(posixpath.basename(names[0]))
    offset, factor = (value(rf"({signal}_|data_)?{key}") for key in ("offset", "scaling_factor"))
    if any(field.size > 1 for field in fields(rf"({signal}_|data_)?(offset|scaling_factor)")):
        offset = factor = None
        notes.append("The file's offset and scaling_factor for each pixel are not applied")
    level, dark = value("saturation_value|countrate_correction_count_cutoff"), fields("data_dark|dark")
    masks = fields("mask" if cxi else r"pixel_mask(_[0-9]+)?")
    positions = hdf5_positions(below, groups or beside, frames, in_metres, notes)
    return Header(
        *(_cxi_conventions(value) if cxi else (None, None, None)),
        faults=tuple(_faults(file, mask, cxi, notes) for mask in masks if mask.ndim > 1),
        lengths=hdf5_lengths(below, detectors, in_metres),
        near_field=_PYNX_NEAR_FIELD in file and bool(np.any(file[_PYNX_NEAR_FIELD][()])),
        positions=positions,
        saturation=float(level[0]) if level is not None and level[0] > 0 else None,
        dark=next((sliceable(one) for one in dark if one.ndim > 1), None),
        flat=next((one for one in flats if len(one.shape) > 1), None),
        flat_is_light=not factors,
        monitor=monitor,
        scaling=(0.0 if offset is None else float(offset[0]), 1.0 if factor is None else float(factor[0])),
        notes=tuple(notes),
    )


def by_image_key(file: Any, names: list[str], stack: LazyArray) -> dict[str, LazyArray]:
    """Split a stack that holds dark and empty frames too. The sample's have the name "", and the others their own."""
    keys = (file.get(posixpath.join(posixpath.dirname(name), "image_key")) for name in names)
    key = next((one[()] for one in keys if getattr(one, "shape", None) == stack.shape[:1]), None)
    if key is None or not key.any() or key.all():
        return {}
    sample, empty, dark = (np.flatnonzero(key == kind) for kind in _IMAGE_KEYS)

    def part(frames: np.ndarray) -> LazyArray:
        def own(values: Any) -> Any:
            return np.asarray(values)[frames] if values is not None and len(values) == len(key) else values

        def header() -> Header:
            whole, counts = stack.header(), f"{len(sample)} of the sample, {len(empty)} empty and {len(dark)} dark"
            return whole._replace(
                lengths=tuple(
                    x._replace(metres=x.metres and tuple(own(x.metres))) if x.name == "distance" else x
                    for x in whole.lengths
                ),
                positions=whole.positions and whole.positions._replace(values=own(whole.positions.values)),
                monitor=own(whole.monitor),
                dark=_mean_of(selected(stack, dark)) if len(dark) else whole.dark,
                empty=f"{names[0]}/empty" if len(empty) else None,
                notes=(*whole.notes, f"By the file's image_key its frames are {counts}"),
            )

        return selected(stack, frames)._replace(header=header)

    return {"": part(sample)} | ({f"{names[0]}/empty": part(empty)} if len(empty) else {})


def _mean_of(stack: LazyArray) -> LazyArray:
    return LazyArray(stack.shape[1:], np.dtype(float), lambda: stack.whole().mean(axis=0))


def _gains(factors: np.ndarray) -> np.ndarray:
    """NeXus's ``flatfield`` holds the factors that correct each pixel, as Dectris writes it."""
    return np.divide(1, factors, out=np.zeros(factors.shape), where=factors > 0, dtype=float)


def _cxi_conventions(value: Any) -> tuple[str | None, str | None, tuple[int, ...] | None]:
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
    return quantity, origin, center


def _faults(file: Any, mask: Any, cxi: bool, notes: list[str]) -> LazyArray:
    version = int(np.ravel(file["cxi_version"][()])[0]) if "cxi_version" in file else math.inf
    inverted = False
    if cxi and version <= _CXI_INVERTED_UNTIL:
        # PyNX writes 1.4 with the later meaning, and so may others: no detector has mostly invalid pixels.
        sample = mask[(0,) * (mask.ndim - 2) + tuple(slice(None, None, n // 512 + 1) for n in mask.shape[-2:])]
        inverted = bool(np.mean(sample.astype(np.int64) & 1) > 0.5) and "PyNX" not in text_of(
            file.attrs.get("creator", "")
        )
        notes.append(f"CXI version {version}: bit 0x1 of {mask.name} is read as {'valid' if inverted else 'invalid'}")
    bits = _CXI_FAULTS if cxi else _NEXUS_FAULTS
    return sliceable(mask).mapped(lambda flags: (flags.astype(np.int64) ^ inverted) & bits != 0)
