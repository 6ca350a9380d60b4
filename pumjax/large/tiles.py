"""Cutting a scan into tiles: groups of neighbouring frames, each a small scan of a window of the object."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from pumjax._core import large_stacks
from pumjax._core.arrays import concrete, take
from pumjax.model.couplings.scan import REACH
from pumjax.problem.inputs.stored import some_frames
from pumjax.problem.record import Problem

_TILE_PIXELS = 2**22  # On the detector. Judging a fit of so many takes about 300 MB.
_FEWEST_FRAMES = 32  # In a tile. With fewer, most of them lie on its rim.


class Tile(NamedTuple):
    """All tiles of a scan have the same shapes, and so share their compiled programs."""

    frames: Int[np.ndarray, " frame"]
    """Rising. One may be there twice, to fill the tile up."""
    window: tuple[slice, slice]


def tile_count(problem: Problem) -> int:
    """Return into how many tiles the scan is cut."""
    return math.ceil(len(problem.magnitudes) / max(_TILE_PIXELS // math.prod(problem.pattern_shape), _FEWEST_FRAMES))


def is_large(problem: Problem) -> bool:
    """Tell whether a problem goes by tiles. A gap, a prior and a detector that mixes frames each need all at once."""
    if problem.scan is None or not problem.scan.shifts_object or not large_stacks.is_large(problem.magnitudes.shape):
        return False
    own_defects = problem.instrument and problem.instrument.defects
    is_local = problem.optics.gap is None and problem.prior is None and problem.empty is None and not own_defects
    return is_local and tile_count(problem) > 1 and concrete(problem)


def tiles_of(problem: Problem) -> list[Tile]:
    """Return the tiles, in an order that keeps neighbours together."""
    assert problem.scan is not None
    shifts, whole = np.asarray(problem.scan.shifts), np.array(problem.object_shape)
    groups = _halved(np.arange(len(shifts)), shifts, tile_count(problem))
    corners = np.array([np.floor(shifts[frames].min(axis=0)) for frames in groups], int) - REACH
    ends = np.array([np.ceil(shifts[frames].max(axis=0)) for frames in groups], int) + problem.wave_shape + REACH
    sides, count = np.minimum((ends - corners).max(axis=0), whole), max(map(len, groups))
    return [
        Tile(np.sort(np.resize(frames, count)), (slice(top, top + sides[0]), slice(left, left + sides[1])))
        for frames, (top, left) in zip(groups, np.clip(corners, 0, whole - sides), strict=True)
    ]


def _halved(frames: np.ndarray, shifts: np.ndarray, parts: int) -> list[np.ndarray]:
    """Cut across the longer side, again and again, into so many groups of nearly equal size."""
    if parts == 1:
        return [frames]
    places = shifts[frames]
    frames, cut = frames[np.argsort(places[:, np.ptp(places, axis=0).argmax()])], len(frames) * (parts // 2) // parts
    return _halved(frames[:cut], shifts, parts // 2) + _halved(frames[cut:], shifts, parts - parts // 2)


def middle_of(problem: Problem, tiles: list[Tile]) -> Tile:
    """Return the tile nearest to the middle of the scan, where the sample is likeliest to be."""
    assert problem.scan is not None
    shifts = np.asarray(problem.scan.shifts)
    return min(tiles, key=lambda tile: np.hypot(*(shifts[tile.frames].mean(axis=0) - shifts.mean(axis=0))))


def part_of(problem: Problem, tile: Tile) -> Problem:
    """Return the problem of one tile."""
    scan, frames, y, instrument = problem.scan, tile.frames, problem.magnitudes, problem.instrument
    assert scan is not None
    corner = np.array([axis.start for axis in tile.window], scan.shifts.dtype)
    span = tuple(int(axis.stop - axis.start - side) for axis, side in zip(tile.window, problem.wave_shape, strict=True))
    own: dict[str, Any] = {"shifts": take(scan.shifts, frames) - corner, "span": span, "mesh": None}
    if instrument is not None:
        per_frame = {name: x for name, x in instrument.numbers.items() if instrument.kind(name).per_frame}
        instrument = instrument.with_numbers({name: take(x, frames) for name, x in per_frame.items()})
    return dataclasses.replace(
        problem,
        magnitudes=some_frames(y, frames),
        valid=take(problem.valid, frames),
        support=take(problem.support, tile.window),
        counts=problem.counts and problem.counts._replace(below_zero=some_frames(problem.counts.below_zero, frames)),
        optics=problem.optics.of_frames(frames),
        instrument=instrument,
        scan=dataclasses.replace(scan, **own),
    )
