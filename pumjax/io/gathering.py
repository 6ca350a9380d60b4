"""Reading all the files of a measurement, and settling the conventions that were left open."""

from __future__ import annotations

import dataclasses
import math
import os
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pumjax import checks
from pumjax.io import detector
from pumjax.io.reading import Reading, Source, in_order, read_stack

if TYPE_CHECKING:
    from pumjax.io.setup import Setup

MASK_UNITS = ("radians", "degrees", "waves", "grey", "transmission")
UNIFORM = "uniform"


class Files(NamedTuple):
    """The arrays behind a `Setup`, before the conventions that `diagnose` varies."""

    counts: np.ndarray
    valid: np.ndarray
    dark: np.ndarray
    masks: list[np.ndarray]
    delta: list[np.ndarray]
    support: np.ndarray | None
    chosen: np.ndarray
    notes: list[str]


def read_files(setup: Setup) -> tuple[Setup, Files]:
    """Read everything. The setup comes back with its open conventions settled."""
    checks.choice("ndim", setup.ndim, (2, 3))
    readings, chosen = read_stack(setup.patterns, setup.frames, setup.frames_last, setup.ndim, setup.max_bytes)
    counts = np.concatenate([reading.values for reading in readings])
    names = in_order(setup.patterns)
    _check_frames(names[0], counts, setup.ndim)
    if counts.dtype.kind == "c":
        raise ValueError(
            f"{names[0]} is complex, but a detector records no phase. Check that pattern and mask were not swapped."
        )
    listing = ", ".join(names) if len(names) < 4 else f"{names[0]}, {names[1]} … {names[-1]}"
    notes = [f"Patterns: {len(counts)} of {sides(counts.shape[1:])} from {listing}"]
    setup = _settle(setup, readings, counts.shape[1:], notes)

    valid, dark = _calibration(setup, readings, counts.shape, chosen, notes)
    support = None if setup.support is None else np.abs(np.squeeze(_read(setup.support, setup))) > 0
    return setup, Files(counts, valid, dark, *_masks(setup, chosen), support, chosen, notes)


def _read(source: Source, setup: Setup) -> np.ndarray:
    values = read_stack(source, None, setup.frames_last, setup.ndim, setup.max_bytes)[0][0].values
    _check_frames(source, values, setup.ndim)
    return values


def _calibration(
    setup: Setup, readings: list[Reading], shape: tuple[int, ...], chosen: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the measured pixels and the dark level."""

    def on_detector(source: Source, any_count: bool = False) -> np.ndarray:
        values = _read(source, setup)
        if values.shape[1:] != shape[1:] or values.dtype.kind == "c":
            raise ValueError(
                f"{source} is {values.dtype} of {sides(values.shape[1:])}. "
                f"Give real values in the patterns' shape, {sides(shape[1:])}."
            )
        if any_count and len(values) != len(chosen):
            return values
        return np.stack(per_pattern(str(source), list(values), chosen))

    faults, dark = detector.flagged(readings), np.zeros(())
    if setup.good_pixels is not None:
        faults["outside the good pixels"] = ~(np.abs(on_detector(setup.good_pixels)) > 0)
    if setup.bad_pixels is not None:
        faults["among the bad pixels"] = on_detector(setup.bad_pixels) != 0
    if setup.dark is not None:
        dark, faults["flagged in the dark frame"] = detector.dark_level(on_detector(setup.dark, True), shape[0])
        notes.append(f"Dark frame: {setup.dark} subtracted")
    faults = {why: np.broadcast_to(where, shape) for why, where in faults.items()}
    valid = ~np.any(list(faults.values()), axis=0)
    reasons = ", ".join(f"{where.sum()} {why}" for why, where in faults.items() if where.any())
    notes.append(f"Unmeasured pixels: {(~valid).sum()} of {valid.size}" + f" ({reasons})" * bool(reasons))
    return valid, dark


def _masks(setup: Setup, chosen: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each pattern's mask and delta. Those that are the same in every pixel have no axes."""
    masks: list[np.ndarray] = []
    delta: list[np.ndarray] = []
    for source in _listed(setup.mask):
        masks.extend(
            [np.ones((), complex)] if source == UNIFORM else _transmission(source, _read(source, setup), setup)
        )
    for value in _listed(setup.delta):
        delta.extend(_read(value, setup) if isinstance(value, str | os.PathLike) else [np.array(value)])
    masks = per_pattern("mask", masks, chosen)
    if len(delta) == 1:  # It describes the fabricated masks. A pattern taken without one has no error to bound.
        delta = [delta[0] if mask.ndim else np.zeros(()) for mask in masks]
    return masks, per_pattern("delta", delta, chosen)


def _settle(setup: Setup, readings: list[Reading], shape: tuple[int, ...], notes: list[str]) -> Setup:
    """Take each convention from the caller, or else from the files, or else by default."""

    def settle(name: str, default: object) -> tuple[object, str]:
        if getattr(setup, name) is not None:
            return getattr(setup, name), "as asked"
        stated = {getattr(reading.hints, name) for reading in readings} - {None}
        if len(stated) > 1:
            raise ValueError(f"The files disagree on their {name}: {stated}. Convert them, or set it with --{name}.")
        return (stated.pop(), "from the file") if stated else (default, "assumed")

    quantity, why = settle("quantity", "intensity")
    if why == "from the file" and quantity not in ("intensity", "magnitude"):
        raise ValueError(
            f"The file says that it holds {quantity}, not a diffraction pattern. "
            "Choose another array, or set --quantity."
        )
    checks.choice("quantity", quantity, ("intensity", "magnitude"))
    notes.append(f"Values: {quantity} ({why})")
    origin, why = settle("origin", "center") if setup.center is None or setup.origin else ("center", "as asked")
    checks.choice("origin", origin, ("center", "corner"))
    center = None
    if origin == "corner":
        if setup.center is not None:
            raise ValueError("center and origin 'corner' both place zero frequency. Give one of them.")
        notes.append(f"Zero frequency: at the corner ({why})")
    else:
        position, source = settle("center", tuple(n // 2 for n in shape))
        center = tuple(np.ravel(position).tolist()[-setup.ndim if source == "from the file" else 0 :])  # type: ignore[call-overload]
        if len(center) != setup.ndim or not all(c == int(c) and 0 <= c < n for c, n in zip(center, shape, strict=True)):
            raise ValueError(
                f"center is {center} ({source}). Give a whole pixel, row first, inside the {sides(shape)} pattern."
            )
        center = tuple(map(int, center))
        notes.append(f"Zero frequency: at pixel {center} ({why if source == 'assumed' else source})")
    return dataclasses.replace(setup, quantity=str(quantity), origin=str(origin), center=center)


def _transmission(source: Source, values: np.ndarray, setup: Setup) -> np.ndarray:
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
    turn = {"radians": math.tau, "degrees": 360, "waves": 1, "grey": setup.grey_levels}[setup.mask_unit]
    return np.exp(1j * math.tau / turn * values.astype(np.float64))


def per_pattern(name: str, items: list, chosen: np.ndarray) -> list:
    """Return one item for each chosen pattern, from one for all, for each chosen, or for each in the files."""
    count = int(chosen.sum())
    if len(items) == len(chosen):
        return [item for item, keep in zip(items, chosen, strict=True) if keep]
    if len(items) == count or (len(items) == 1 and name != "mask"):
        return items * (count // len(items))
    raise ValueError(
        f"{name} has {len(items)} entries for {count} patterns. Give one for each pattern, or select patterns with "
        "--frames. For a volume use --ndim 3, and for a stack along the last axis --frames-last."
    )


def _check_frames(source: Source, values: np.ndarray, ndim: int) -> None:
    if values.ndim != ndim + 1:
        raise ValueError(
            f"{source} has frames of shape {values.shape[1:]}, but they need {ndim} axes. "
            "Choose another array, or set --ndim."
        )


def _listed(value: object) -> list:
    return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


def sides(shape: tuple[int, ...]) -> str:
    """Write a shape as 27x32."""
    return "x".join(map(str, shape))
