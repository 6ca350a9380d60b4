"""From a caller's shifts to a scan."""

import math
from typing import Any

import numpy as np

from pumjax._core import checks
from pumjax._core.arrays import concrete
from pumjax.model.couplings.scan import Scan

_WHOLE = 1e-4  # A span this near a whole number of pixels is that number.
LEAST_SPAN, MOST_SPAN = 0.5, 2**16  # In pixels. Beyond these the unit must be another.
_LEAST_CELL, _ON_GRID = 9, 0.25  # A regular grid has cells of this many pixels, and positions this near its points.


def scan_of(mask_shifts: Any, object_shifts: Any, dtype: np.dtype, patterns: int | None = None) -> Scan | None:
    """Check a caller's positions, or return None if there are none."""
    if mask_shifts is None and object_shifts is None:
        return None
    from scipy.spatial import KDTree  # Slow to import, and only scans need it.

    if mask_shifts is not None and object_shifts is not None:
        raise ValueError("mask_shifts and object_shifts are both given. Give the one that moved.")
    moves_mask = mask_shifts is not None
    name = "mask_shifts" if moves_mask else "object_shifts"
    shifts = checks.array(name, mask_shifts if moves_mask else object_shifts)
    if not concrete(shifts):
        raise ValueError(f"{name} set the object's size, so they cannot be traced. Vary Instrument(positions=...).")
    checks.shaped(name, shifts, (len(np.atleast_1d(shifts)) if patterns is None else patterns, 2))
    checks.between(name, shifts, -np.inf, np.inf, "Give finite positions.")
    shifts = shifts.astype(float) - shifts.min(axis=0)
    if not LEAST_SPAN <= shifts.max() <= MOST_SPAN:
        raise ValueError(f"{name} span {shifts.max():.3g} pixels. They are in pixels: divide lengths by the pitch.")
    span = tuple(int(side) for side in np.ceil(shifts.max(axis=0) - _WHOLE))
    fractional = bool((np.abs(shifts - np.round(shifts)) > _WHOLE).any())
    distinct = np.unique(shifts, axis=0)
    neighbours = distinct[KDTree(distinct).query(distinct, 2)[1][:, 1]] - distinct
    return Scan(shifts.astype(dtype), neighbours.astype(dtype), span, moves_mask, fractional, _flaw(distinct))


def _flaw(shifts: np.ndarray) -> str:
    """Say why these distinct positions cannot tell an uncertain mask from the object, or return nothing."""
    offsets = shifts[1:] - shifts[0]
    offsets = offsets[np.argsort(np.linalg.norm(offsets, axis=1))]
    aside = np.abs(offsets @ [offsets[0, 1], -offsets[0, 0]]) / np.linalg.norm(offsets[0]) > 2 * _ON_GRID
    if not aside.any():
        return "the positions lie on one line, so stripes along it can pass between mask and object. Move on both axes."
    cell = np.array([offsets[0], offsets[aside][0]])
    stray = np.abs(offsets - np.round(offsets @ np.linalg.inv(cell)) @ cell).max()
    is_raster = abs(np.linalg.det(cell)) >= _LEAST_CELL and stray < _ON_GRID
    if len(shifts) > 3 and (is_raster or _coarsest_cell(offsets) >= _LEAST_CELL):
        return (
            "the positions lie on a regular grid, so a pattern of its period can pass between mask and object. "
            "Move each position off the grid by a few pixels."
        )
    return ""


def _coarsest_cell(offsets: np.ndarray) -> int:
    """Return the pixels in a cell of the coarsest grid through whole offsets. A few random ones often lie on one."""
    if np.abs(offsets - np.round(offsets)).max() > _WHOLE:
        return 1
    down, aside, across = 0, 0, 0  # The grid's steps are (down, aside) and (0, across). Euclid's algorithm finds them.
    for row, column in np.round(offsets).astype(int).tolist():
        while row:
            times = down // row
            down, aside, row, column = row, column, down - times * row, aside - times * column
        across = math.gcd(across, column)
    return abs(down) * across
