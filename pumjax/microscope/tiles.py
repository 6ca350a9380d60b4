"""Cutting a microscope's frames into tiles that each have one pupil, and joining their objects."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from pumjax._core.arithmetic import angle, phasor, ratio, scale, unit
from pumjax._core.arrays import added_at, take, xp
from pumjax._core.shapes import Array, Object
from pumjax.model.couplings.tilts import Tilts
from pumjax.model.instrument import Instrument
from pumjax.problem.inputs.stored import StoredFrames
from pumjax.problem.record import Problem

_LONGEST, _SIDE, _OVERLAP = 168, 128, 24  # A longer side is cut into tiles of this side, which share at least so much.
_MARGIN = 12  # The least, in pixels. Light from around a tile reaches its frames, and the model is periodic.

Window = tuple[slice, ...]


class Tile(NamedTuple):
    """A part of the frames, with an unmeasured margin."""

    problem: Problem
    window: Window
    """Its place in the whole object."""
    inside: Window
    """The same pixels in its own."""


def windows_of(problem: Problem) -> list[Window]:
    """Return the camera's pixels of each tile, row by row."""

    def along(side: int) -> list[slice]:
        if side <= _LONGEST or tilts_of(problem).periodic:
            return [slice(0, side)]
        starts = np.linspace(0, side - _SIDE, -(-(side - _OVERLAP) // (_SIDE - _OVERLAP))).round().astype(int)
        return [slice(start, start + _SIDE) for start in starts.tolist()]

    return list(itertools.product(*map(along, problem.pattern_shape)))


def tilts_of(problem: Problem) -> Tilts:
    """Return a microscope's coupling."""
    assert isinstance(problem.coupling, Tilts)
    return problem.coupling


def tile_of(problem: Problem, window: Window, pupil: Any) -> Tile:
    """Return the tile of these pixels. ``pupil(shape)`` gives its first one."""
    tilts, sides = tilts_of(problem), [part.stop - part.start for part in window]
    margins = tuple(0 if tilts.periodic else _margin_for(side) for side in sides)
    tilts, widths = dataclasses.replace(tilts, margins=margins), [(0, 0), *((n, n) for n in margins)]
    y, valid = (xp.fft.ifftshift(xp.pad(x, widths), (1, 2)) for x in _pixels_of(problem, window))

    instrument, optics = problem.instrument or Instrument(), problem.optics
    if optics.height is not None:  # type: ignore[attr-defined]
        middle = (
            np.array([part.start + part.stop - side for part, side in zip(window, problem.pattern_shape, strict=True)])
            / 2
        )
        shift = middle.astype(y.dtype) * optics.pixel / optics.height  # type: ignore[attr-defined]
        instrument = instrument.with_numbers({"led_shift": shift + instrument.numbers.get("led_shift", 0)})
    own: dict[str, Any] = {"magnitudes": y, "valid": valid, "mask": pupil(y.shape[1:])[None], "counts": None}
    tile = dataclasses.replace(problem, **own, design=None, coupling=tilts, instrument=instrument)
    place = tuple(slice(tilts.fine * part.start, tilts.fine * part.stop) for part in window)
    inside = tuple(slice(tilts.fine * n, tilts.fine * (n + side)) for n, side in zip(margins, sides, strict=True))
    return Tile(tile, place, inside)


def _margin_for(side: int) -> int:
    """Return a margin that gives a quick transform."""
    from scipy.fft import next_fast_len  # Slow to import.

    return next(n for n in itertools.count(_MARGIN) if next_fast_len(side + 2 * n, real=True) == side + 2 * n)


def _pixels_of(problem: Problem, window: Window) -> tuple[Array, Array]:
    """Return the magnitudes of a window as the camera has them, and its measured pixels."""
    stored, shape = problem.magnitudes, problem.pattern_shape
    rows, columns = (np.fft.fftshift(np.arange(side))[part] for side, part in zip(shape, window, strict=True))
    at = np.ix_(np.arange(len(stored)), rows, columns)
    valid = np.ones([len(stored), len(rows), len(columns)], bool) if problem.valid is None else take(problem.valid, at)
    if not isinstance(stored, StoredFrames):
        return take(stored, at), valid
    values = stored.values[:, *window] if stored.centred else stored.values[at]
    return dataclasses.replace(stored, values=values, valid=valid, centred=False).magnitudes(), valid


class Canvas(NamedTuple):
    """The tiles' objects so far, each times a weight that falls towards its edge, and the sum of those weights."""

    total: Object
    weight: Array

    def with_tile(self, window: Window, f: Object) -> "Canvas":
        """Add a tile, at the phase and the ramp that fit its neighbours."""
        down, across = (
            np.minimum(np.arange(side) + 1, side - np.arange(side)).astype(self.weight.dtype) for side in f.shape
        )
        weight = np.outer(down / len(down), across / len(across)) ** 2
        product = scale(unit(self.total[window] * f.conj()), weight * self.weight[window])
        product = scale(product, ratio(weight.dtype.type(1), abs(product).max()))
        for axis in (0, 1):
            steps = xp.moveaxis(product, axis, 0)
            slope = angle(xp.sum(steps[1:] * steps[:-1].conj()))
            ramp = xp.expand_dims(phasor(slope * np.arange(f.shape[axis], dtype=weight.dtype)), 1 - axis)
            f, product = f * ramp, product * ramp.conj()
        return Canvas(
            added_at(self.total, window, scale(f * unit(product.sum()), weight)), added_at(self.weight, window, weight)
        )

    @property
    def object(self) -> Object:
        return scale(self.total, 1 / xp.where(self.weight > 0, self.weight, 1))
