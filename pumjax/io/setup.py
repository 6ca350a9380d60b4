"""A measurement's files and conventions, and the problem that they make."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pumjax import checks
from pumjax.constraints import Constraint, Unconstrained
from pumjax.io import detector
from pumjax.io.reading import MAX_BYTES, Frames, Reading, Source, in_order, read_stack
from pumjax.problem import Problem

MASK_UNITS = ("radians", "degrees", "waves", "grey", "transmission")
UNIFORM = "uniform"


@dataclass(frozen=True)
class Setup:
    """The files of a measurement and how to read them. Each field is a flag of ``pumjax reconstruct``.

    docs/files.md describes them. A convention left at None comes from the file, or else from what detectors
    record: centred intensities.
    """

    patterns: Source | Sequence[Source]
    mask: Source | Sequence[Source]
    """One file or "uniform" for each pattern, in the order given, or one stack."""
    _: dataclasses.KW_ONLY
    delta: float | Source | Sequence[float | Source] = 0.0
    constraint: Constraint = Unconstrained()  # noqa: RUF009
    support: Source | None = None
    ndim: int = 2
    frames: Frames = None
    frames_last: bool = False
    max_bytes: int = MAX_BYTES
    quantity: str | None = None
    origin: str | None = None
    center: tuple[int, ...] | None = None
    crop: int | tuple[int, ...] | None = None
    dark: Source | None = None
    offset: float = 0.0
    exposure: Sequence[float] | str | None = None
    good_pixels: Source | None = None
    bad_pixels: Source | None = None
    mask_unit: str | None = None
    grey_levels: float = 256
    mask_flip: tuple[int, ...] = ()
    mask_transpose: bool = False
    mask_conjugate: bool = False

    def load(self) -> tuple[Problem, list[str]]:
        """Return the problem, and in plain words what was assumed."""
        return assemble(*read_files(self))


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
    notes = [f"Patterns: {len(counts)} of {_sides(counts.shape[1:])} from {listing}"]
    setup = _settle(setup, readings, counts.shape[1:], notes)

    def read(source: Source) -> np.ndarray:
        values = read_stack(source, None, setup.frames_last, setup.ndim, setup.max_bytes)[0][0].values
        _check_frames(source, values, setup.ndim)
        return values

    def on_detector(source: Source, average: bool = False) -> np.ndarray:
        values = read(source)
        if values.shape[1:] != counts.shape[1:] or values.dtype.kind == "c":
            raise ValueError(
                f"{source} is {values.dtype} of {_sides(values.shape[1:])}. "
                f"Give real values in the patterns' shape, {_sides(counts.shape[1:])}."
            )
        return (
            values
            if average and len(values) not in (len(chosen), len(counts))
            else np.stack(_each(str(source), list(values), chosen))
        )

    faults = detector.flagged(readings)
    if setup.good_pixels is not None:
        faults["outside the good pixels"] = ~(np.abs(on_detector(setup.good_pixels)) > 0)
    if setup.bad_pixels is not None:
        faults["among the bad pixels"] = on_detector(setup.bad_pixels) != 0
    dark = np.zeros(())
    if setup.dark is not None:
        dark, faults["flagged in the dark frame"] = detector.dark_level(
            on_detector(setup.dark, average=True), len(counts)
        )
        notes.append(f"Dark frame: {setup.dark} subtracted")
    valid = ~np.any([np.broadcast_to(where, counts.shape) for where in faults.values()], axis=0)
    reasons = ", ".join(
        f"{np.broadcast_to(where, counts.shape).sum()} {why}" for why, where in faults.items() if where.any()
    )
    notes.append(f"Unmeasured pixels: {(~valid).sum()} of {valid.size}" + f" ({reasons})" * bool(reasons))

    masks = [
        frame
        for source in _listed(setup.mask)
        for frame in ([np.ones((), complex)] if source == UNIFORM else _transmission(source, read(source), setup))
    ]
    delta = [
        frame
        for value in _listed(setup.delta)
        for frame in (read(value) if isinstance(value, str) or hasattr(value, "__fspath__") else [np.array(value)])
    ]
    masks, shared = _each("mask", masks, chosen), len(delta) == 1
    # One delta describes the fabricated masks. A pattern taken without a mask has no error to bound.
    delta = [
        np.zeros(()) if shared and not mask.ndim else bound
        for mask, bound in zip(masks, _each("delta", delta, chosen), strict=True)
    ]
    support = None if setup.support is None else np.abs(np.squeeze(read(setup.support))) > 0
    return setup, Files(counts, valid, dark, masks, delta, support, chosen, notes)


def assemble(setup: Setup, files: Files) -> tuple[Problem, list[str]]:
    """Apply the settled conventions."""
    notes = list(files.notes)
    checks.between("offset", setup.offset, -np.inf, np.inf)
    power = 2 if setup.quantity == "magnitude" else 1
    counts = np.where(files.valid, files.counts, 0).astype(np.float64)
    if power == 2 and counts.min() < 0:
        raise ValueError("The patterns have negative values, which no magnitude can be. Use --quantity intensity.")
    intensities = counts**power - (files.dark + setup.offset) ** power
    if setup.offset:
        notes.append(f"Offset: {setup.offset:g} subtracted")
    center = (0,) * setup.ndim if setup.origin == "corner" else setup.center or tuple(n // 2 for n in counts.shape[1:])
    intensities, valid = detector.window(intensities, files.valid, center, setup.crop, wrap=setup.origin == "corner")
    if setup.crop is not None:
        notes.append(f"Cropped to {_sides(intensities.shape[1:])} around zero frequency")
    notes += detector.misplaced_light(intensities, valid)

    checks.between("mask_flip", setup.mask_flip, 0, setup.ndim - 1, "It lists axes, where 0 flips the rows.")
    masks, delta = ([_orient(frame, setup) for frame in frames] for frames in (files.masks, files.delta))
    shapes = {frame.shape for frame in (*masks, *delta, files.support) if frame is not None and frame.ndim}
    if len(shapes) != 1:
        found = " and ".join(sorted(map(_sides, shapes))) or "unknown"
        raise ValueError(
            f"The object's size is {found}. Give masks, delta and support of one shape (see --mask-transpose)."
        )
    shape = shapes.pop()
    mask = np.stack([np.broadcast_to(frame.conj() if setup.mask_conjugate else frame, shape) for frame in masks])
    bound = np.stack(
        [np.broadcast_to(frame, shape) for frame in delta] if any(frame.ndim for frame in delta) else delta
    )
    if setup.exposure is not None:
        exposure = _exposure(setup.exposure, intensities, valid, mask, files)
        intensities = intensities / exposure.reshape(-1, *[1] * setup.ndim)
        notes.append(f"Divided by the exposures {', '.join(f'{x:.4g}' for x in exposure)}")

    keep = slice(None) if len(mask) > 1 else 0
    problem = Problem.from_intensities(
        intensities[keep],
        mask[keep],
        origin="corner",
        delta=bound,
        constraint=setup.constraint,
        support=files.support,
        valid=None if valid.all() else valid[keep],
        ndim=setup.ndim,
    )
    bounds = dict.fromkeys(f"up to {frame.max():g}" if frame.ndim else f"{frame:g}" for frame in delta)
    unit = f", real values as {setup.mask_unit}" if setup.mask_unit else ""
    notes.append(f"Masks: {_sides(shape)}{unit}, delta {' and '.join(bounds)}")
    notes.append(
        f"Object: {setup.constraint}"
        + ("" if files.support is None else f" in a support of {files.support.sum()} pixels")
    )
    return problem, notes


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
                f"center is {center} ({source}). Give a whole pixel, row first, inside the {_sides(shape)} pattern."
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


def _orient(frame: np.ndarray, setup: Setup) -> np.ndarray:
    return np.flip(frame.swapaxes(-1, -2) if setup.mask_transpose else frame, setup.mask_flip) if frame.ndim else frame


def _exposure(
    given: Sequence[float] | str, intensities: np.ndarray, valid: np.ndarray, mask: np.ndarray, files: Files
) -> np.ndarray:
    if isinstance(given, str):
        checks.choice("exposure", given, ("auto",))
        # By Parseval's theorem, phase masks pass equal light whatever the object.
        axes = tuple(range(1, mask.ndim))
        passed = np.sum(np.abs(mask) ** 2 * (1 if files.support is None else files.support), axis=axes)
        exposure = np.mean(intensities, axis=axes, where=valid) / passed
        exposure = exposure / exposure[0]
    else:
        exposure = np.array(_each("exposure", list(np.ravel(given)), files.chosen))
    checks.between("exposure", exposure, 1e-30, np.inf, "Give each pattern's exposure as a positive number.")
    return exposure


def _each(name: str, items: list, chosen: np.ndarray) -> list:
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


def _sides(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))
