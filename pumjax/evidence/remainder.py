"""The verdict's second question: is the misfit what the noise explains?

Its yardstick is the misfit that the linear model leaves of pure noise, since a fit absorbs the smooth part of that too.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pumjax._core.arithmetic import norm, ratio, root
from pumjax._core.arrays import xp
from pumjax._core.control import each
from pumjax._core.shapes import Array, Flag, Readings, Scalar
from pumjax.model.data import Data
from pumjax.model.misfit import fine_share, spectrum_of, whiteness
from pumjax.problem.task import Task

_SCATTER = 0.15  # Of the whiteness of pure noise, from draw to draw. A shortfall within it shows no structure.
_MOSAIC_SHARE = 0.1  # Of the misfit's power. Noise puts three pixels' worth there.
# A frame stands out if it fits this many times worse than the median. Frames of one object differ more, since they
# differ in distance and in light.
_WORSE_IN_SERIES, _WORSE_FOR_ONE_OBJECT = 1.5, 3
NEGLIGIBLE_RESIDUAL = 0.005  # No frame is bad, and no fit has failed, that fits this well.


class Remainder(NamedTuple):
    """What a fit leaves of the data."""

    residual: Scalar
    """Weighted so that the noise is even."""
    whiteness: Scalar
    structure: Scalar
    """The share of the misfit's power that is not noise."""
    fine_share: Scalar
    """The share of its norm that is not smooth across the detector."""
    mosaic: Flag
    """Whether it differs between the four pixels of each 2×2 cell, as a colour sensor's does."""
    bad_frames: Bool[Array, " frame"]


def remainder_of(task: Task, data: Data, misfit: Readings, of_noise: Readings) -> Remainder:
    """Answer the question, given the misfit ``of_noise`` alone."""
    bench, restore = task.bench, task.model.propagator.restore
    both = each(lambda one: spectrum_of(bench, restore(one)), xp.stack([misfit, of_noise]))
    white = each(lambda power: whiteness(bench, power, compact=task.coupling.shifts_object), both)
    structure = xp.maximum(1 - ratio(white[0], (1 - _SCATTER) * white[1]), 0)
    mosaic, bad_frames = _is_mosaic(restore(misfit)), _bad_frames(task, data, misfit)
    return Remainder(norm(misfit) / task.norm, white[0], structure, fine_share(bench, both[0]), mosaic, bad_frames)


def _is_mosaic(misfit: Readings) -> Flag:
    if misfit.ndim != 3:
        return np.bool_(False)
    down, across = (np.fft.ifftshift(1 - 2 * (np.arange(side) % 2)).astype(misfit.dtype) for side in misfit.shape[1:])
    stripes = [np.outer(*pair) for pair in itertools.product((down**0, down), (across**0, across))][1:]
    along = xp.sum(np.stack(stripes) * misfit.sum(axis=0)[None], axis=(1, 2))
    return xp.sum(along**2) > _MOSAIC_SHARE * misfit.size * xp.sum(misfit**2)


def frame_by_frame(data: Data, misfit: Readings, count: int) -> tuple[Float[Array, " frame"], Float[Array, " frame"]]:
    """Return the norm of the misfit in each of the first frames, and their relative residuals."""
    misfits, norms = (
        root((x[:count] ** 2).reshape(count, -1).sum(axis=1)) for x in (misfit, xp.maximum(data.target, 0))
    )
    return misfits, ratio(misfits, norms)


def _bad_frames(task: Task, data: Data, misfit: Readings) -> Bool[Array, " frame"]:
    """Mark the frames that stand out both in misfit and in residual, since the noise may follow either."""
    series = task.object.series
    count = task.bench.object_shape[0] if series else len(misfit)
    # Of two frames of one object neither can be blamed, and a steeper smooth object rightly leaves more.
    if task.object.smooth or (count < 3 and not series):
        return xp.zeros(count, bool)
    both = xp.stack(frame_by_frame(data, misfit, count))
    median = xp.sort(both)[:, (count - 1) // 2, None]
    worse = _WORSE_IN_SERIES if series else _WORSE_FOR_ONE_OBJECT
    return (both[0] > _WORSE_IN_SERIES * median[0]) & (both[1] > xp.maximum(worse * median[1], NEGLIGIBLE_RESIDUAL))
