"""From the arrays of a measurement to a problem, under given conventions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pumjax import checks
from pumjax.io import detector
from pumjax.io.gathering import Files, per_pattern, sides
from pumjax.problem import Problem

if TYPE_CHECKING:
    from pumjax.io.setup import Setup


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
        notes.append(f"Cropped to {sides(intensities.shape[1:])} around zero frequency")
    notes += detector.misplaced_light(intensities, valid)

    checks.between("mask_flip", setup.mask_flip, 0, setup.ndim - 1, "It lists axes, where 0 flips the rows.")
    masks, delta = ([_orient(frame, setup) for frame in frames] for frames in (files.masks, files.delta))
    shapes = {frame.shape for frame in (*masks, *delta, files.support) if frame is not None and frame.ndim}
    if len(shapes) != 1:
        found = " and ".join(sorted(map(sides, shapes))) or "unknown"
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
    notes.append(f"Masks: {sides(shape)}{unit}, delta {' and '.join(bounds)}")
    notes.append(
        f"Object: {setup.constraint}"
        + ("" if files.support is None else f" in a support of {files.support.sum()} pixels")
    )
    return problem, notes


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
        exposure = np.array(per_pattern("exposure", list(np.ravel(given)), files.chosen))
    checks.between("exposure", exposure, 1e-30, np.inf, "Give each pattern's exposure as a positive number.")
    return exposure
