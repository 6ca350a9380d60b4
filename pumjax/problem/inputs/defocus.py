"""How far an unknown beam is from its focus. The mean far field does not show that, but the frames together do.

Out of focus, each frame is a shadow of the object, which moves with the scan. Only behind a beam of the right defocus
do those shadows add up to one object.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from pumjax._core.arithmetic import abs2, norm, phasor, ratio, root
from pumjax._core.arrays import AnyArray, take, xp
from pumjax._core.programs import program
from pumjax._core.shapes import Masks, Readings, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.couplings.scan import Scan
from pumjax.model.data import data_on
from pumjax.model.detector import Detector
from pumjax.model.forward import Model
from pumjax.model.optics.interface import Optics
from pumjax.problem.inputs.stored import as_arrays, some_frames

_FRAMES = 64  # From the middle of the scan. They overlap enough, and more only cost time.
_REACH = 2  # And no further from it than this many windows, so that the trial's object is small whatever the positions.
_TRIALS = 17  # Half a step between two of them leaves nine tenths of a beam's likeness.
_WIDEST = 1 / 3  # The root mean square radius of the widest trial, over the side of the beam's window.
_DAMPING = 0.05  # See `Allowed`.


def with_defocus(beam: AnyArray, y: Any, valid: AnyArray, scan: Scan, optics: Optics) -> AnyArray:
    """Return a first guess of a beam, moved out of its focus by as much as explains the frames best."""
    shifts = np.asarray(scan.shifts).round()
    frames = _middle_frames(shifts, max(beam.shape[1:]))
    shifts = shifts[frames] - shifts[frames].min(axis=0)
    some = dataclasses.replace(scan, shifts=shifts, span=tuple(map(int, shifts.max(axis=0))), fractional=False)
    y, valid = as_arrays(some_frames(y, frames)), take(valid, frames)
    top = y.max()
    readings = y / top if valid is None else xp.where(valid, y / top, -1)
    return _best_trial(beam / top, readings, some, optics.of_frames(frames)) * top


def _middle_frames(shifts: np.ndarray, window: int) -> np.ndarray:
    middle = shifts[np.argmin(np.hypot(*(shifts - np.median(shifts, axis=0)).T))]
    distances = np.hypot(*(shifts - middle).T)
    nearest = np.argsort(distances)[:_FRAMES]
    return np.sort(nearest[distances[nearest] <= _REACH * window])


@program
def _best_trial(beam: Masks, readings: Readings, scan: Scan, optics: Optics) -> Masks:
    shape, spectrum = beam.shape[1:], jnp.fft.fft2(beam)
    data = data_on(Model(scan, optics.propagator(shape, readings.shape[1:]), Detector()), readings)
    square = np.add.outer(*(np.fft.fftfreq(side) ** 2 for side in shape)).astype(readings.dtype)[None]
    # Light of the frequency k moves sideways by k times the spread.
    widest = ratio(_WIDEST * min(shape) * norm(spectrum), root(jnp.sum(square * abs2(spectrum))))
    spreads = widest * np.linspace(-1, 1, _TRIALS, dtype=readings.dtype)

    def defocused(spread: Scalar) -> Masks:
        return jnp.fft.ifft2(spectrum * phasor(np.pi * spread * square))

    def misfit_after_one_step(spread: Scalar) -> Scalar:
        x = Estimate(jnp.ones(scan.object_shape(shape), beam.dtype), defocused(spread))
        change = scan.object_step(data.refit(x) - scan.waves(x), x.mask, _DAMPING)
        return norm(data.misfit(data.reading(x._replace(object=x.object + change))))

    return defocused(spreads[jnp.argmin(lax.map(misfit_after_one_step, spreads))])
