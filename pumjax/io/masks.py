"""From mask files to transmissions on the object's grid."""

import math
import os

import numpy as np

from pumjax._core import checks
from pumjax.io.conventions import Conventions
from pumjax.io.formats.names import Source, expanded
from pumjax.io.results import result_mask
from pumjax.io.stacks import listed, per_pattern, read_frames, sides

MASK_UNITS = ("radians", "degrees", "waves", "grey", "transmission")
UNIFORM, UNKNOWN, AUTO = "uniform", "unknown", "auto"
_MOST_TURNS = 2  # No SLM shows more phase than this, so the grey levels must be others.
_FLAT_SUPERPIXELS = 0.98  # Binning that keeps less of the light has cut across superpixels.


def is_unknown(setup: Conventions) -> bool:
    """Tell whether the mask has no design."""
    if setup.mask is None:  # A delta other than 0 or 1 says that a moved mask is nearly uniform.
        moved = setup.mask_shifts is not None and listed(setup.delta) in ([0], [1])
        return moved or setup.series or setup.empty is not None
    return listed(setup.mask) == [UNKNOWN]


def read_masks(
    setup: Conventions, chosen: np.ndarray | None, notes: list[str]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each pattern's mask and delta. Those that are the same in every pixel have no axes."""
    masks: list[np.ndarray] = []
    delta: list[np.ndarray] = []
    count = 1 if chosen is None else int(chosen.sum())
    for source in [UNIFORM] * count if setup.mask is None or is_unknown(setup) else _sources(setup):
        if source == UNIFORM:
            masks.append(np.ones((), complex))
            continue
        files = source if isinstance(source, list) else result_mask(source)
        fine = _superpixels(source, _transmission(source, read_frames(files, setup), setup, notes), setup)
        masks.extend(binned := fine.mean(axis=-1))
        if np.mean(np.abs(binned) ** 2) < _FLAT_SUPERPIXELS * np.mean(np.abs(fine) ** 2):
            notes.append(f"Warning: {source} is not flat within its superpixels. Check --mask-bin and --mask-crop")
    for value in listed(setup.delta):
        is_file = isinstance(value, str | os.PathLike) and value != AUTO
        delta.extend(
            _superpixels(value, read_frames(value, setup), setup).max(axis=-1) if is_file else [np.array(value)]
        )
    if setup.modes > 1 and len(masks) == setup.modes:  # An earlier result holds all modes of the one beam.
        masks = [np.stack(masks)]
    elif len(masks) > 1 and (setup.object_shifts is not None or setup.modes > 1):
        raise ValueError(
            f"A scan has one beam, but the mask has {len(masks)} layers. For its modes, give --modes {len(masks)}."
        )
    masks = per_pattern("mask", masks, chosen)
    if len(delta) == 1 and not is_unknown(setup):  # A pattern taken without a mask has no error to bound.
        delta = [delta[0] if mask.ndim else np.zeros(()) for mask in masks]
    return masks, per_pattern("delta", delta, chosen)


def _sources(setup: Conventions) -> list:
    """Return the masks' files. Under ``ndim=3`` a wildcard stays one, since it may name the slices of a volume."""
    given = listed(setup.mask)
    return [names if len(names := expanded(one)) > 1 else one for one in given] if setup.ndim == 3 else expanded(given)


def oriented(setup: Conventions, masks: list[np.ndarray], delta: list[np.ndarray]) -> tuple[list, list]:
    """Transpose and flip the masks and their bounds, and give the masks' phases their sign."""
    checks.between("mask_flip", setup.mask_flip, 0, setup.ndim - 1, "It lists axes, where 0 flips the rows.")
    axes = tuple(axis - setup.ndim for axis in listed(setup.mask_flip))

    def turned(frame: np.ndarray) -> np.ndarray:
        return np.flip(frame.swapaxes(-1, -2) if setup.mask_transpose else frame, axes) if frame.ndim else frame

    return [turned(mask.conj() if setup.mask_conjugate else mask) for mask in masks], list(map(turned, delta))


def as_its_file_lies(masks: np.ndarray, setup: Conventions) -> np.ndarray:
    """Undo what the flags do to a mask's file. Around a crop, the first file's pixels stay."""
    masks = np.flip(
        masks.conj() if setup.mask_conjugate else masks, tuple(axis - 2 for axis in listed(setup.mask_flip))
    )
    masks = (
        (masks.swapaxes(-1, -2) if setup.mask_transpose else masks)
        .repeat(setup.mask_bin, -1)
        .repeat(setup.mask_bin, -2)
    )
    files = [] if setup.mask is None or is_unknown(setup) else [one for one in _sources(setup) if one != UNIFORM]
    if setup.mask_crop is None or not files:
        return masks
    first = _transmission(files[0], read_frames(result_mask(files[0]), setup), setup, [])[0]
    whole = np.broadcast_to(first, (*masks.shape[:-2], *first.shape)).copy()
    rows, columns = _window(files[0], first.shape, setup)
    whole[..., rows, columns] = masks
    return whole


def _transmission(source: Source, values: np.ndarray, setup: Conventions, notes: list[str]) -> np.ndarray:
    if values.dtype.kind == "c":
        return values
    if setup.mask_unit is None:
        raise ValueError(
            f"{source} is real-valued, so its unit must be stated. Set --mask-unit to one of {', '.join(MASK_UNITS)}."
        )
    checks.choice("mask_unit", setup.mask_unit, MASK_UNITS)
    checks.between("grey_levels", setup.grey_levels, 1, np.inf, "It is the grey level that stands for 2π.")
    checks.finite(str(source), values)
    if setup.mask_unit == "transmission":
        return values.astype(complex)
    if setup.mask_unit == "grey" and values.max() > _MOST_TURNS * setup.grey_levels:
        notes.append(f"Warning: {source} reaches {values.max():g}, far above --grey-levels {setup.grey_levels:g}")
    turn = {"radians": math.tau, "degrees": 360, "waves": 1, "grey": setup.grey_levels}[setup.mask_unit]
    return np.exp(1j * math.tau / turn * values.astype(np.float64))


def _superpixels(source: Source, frames: np.ndarray, setup: Conventions) -> np.ndarray:
    """Crop a stack, and gather the pixels of each superpixel along a new last axis."""
    checks.count("mask_bin", width := setup.mask_bin)
    if setup.mask_crop is not None:
        frames = frames[(slice(None), *_window(source, frames.shape[1:], setup))]
    shape = frames.shape[1:]
    if any(side % width for side in shape):
        raise ValueError(
            f"{source} has {sides(shape)} pixels, which make no whole superpixels of {width}. Set --mask-crop to fit."
        )
    split = frames.reshape(len(frames), *(n for side in shape for n in (side // width, width)))
    order = (0, *range(1, split.ndim, 2), *range(2, split.ndim, 2))
    return split.transpose(order).reshape(len(frames), *(side // width for side in shape), -1)


def _window(source: Source, shape: tuple[int, ...], setup: Conventions) -> list[slice]:
    """Return ``mask_crop`` as slices. A number is a side around the middle."""
    parts = listed(setup.mask_crop)
    parts = parts * len(shape) if len(parts) == 1 else parts
    ends = [
        (part.start or 0, n if part.stop is None else part.stop)
        if isinstance(part, slice)
        else ((n - part) // 2, (n - part) // 2 + part)
        for part, n in zip(parts, shape, strict=False)
    ]
    if len(parts) != len(shape) or not all(0 <= low < high <= n for (low, high), n in zip(ends, shape, strict=True)):
        raise ValueError(
            f"mask_crop does not lie inside the {sides(shape)} pixels of {source}. "
            "Give a side around the middle, or rows and columns as in 100:164,200:264."
        )
    return [slice(*pair) for pair in ends]
