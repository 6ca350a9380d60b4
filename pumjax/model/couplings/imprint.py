"""Errors that a wrong modulus of the mask leaves in the object, and not in the misfit.

Where two of its pixels meet within one of the object's, their light partly cancels. Light that passes it unmodulated
adds to some phases and cancels others. If the model has too little of either or too much, uncertain phases absorb the
rest, and the object makes up for the light.
"""

import math

import numpy as np

from pumjax._core.arithmetic import abs2, einsum, modulus, ratio, root, unit
from pumjax._core.arrays import xp
from pumjax._core.control import each
from pumjax._core.shapes import Array, Masks, Object, Scalar, Shape
from pumjax.model.laws.smoothness import local_mean

_SIGNIFICANCE = 5  # Standard deviations. Few sound objects reach it, unless they have the superpixels' period.
# On each axis. A cell has one vote on whether it is marked, so that neither an edge nor an outlier weighs much.
_CELL, _MOST_CELLS = 4, 32
_LEAST_DETAIL = 0.1  # Of a pattern's power. The marks of a smoother one cannot be told from the object.


def imprinted_share(design: Masks, f: Object) -> Scalar:
    """Return the share of the object's norm that follows the masks' phases or their steps.

    The marks of a turned or magnified mask change sides at its middle, so each quadrant is fitted by itself.
    """
    phases, size = unit(design), modulus(f)
    is_open = (design != 0).any(axis=0).astype(size.dtype)  # Behind a shut pixel the object is blank, which is no mark.
    level = is_open * ratio(local_mean(is_open * size), local_mean(is_open))
    steps = [abs2(phases - xp.roll(phases, 1, axis)).mean(axis=0) for axis in range(1, design.ndim)]
    sides = [xp.roll(step, -side, axis) for axis, step in enumerate(steps) for side in (0, 1)]
    patterns = xp.stack([*sides, phases.real.mean(axis=0)])
    details = (patterns - each(local_mean, patterns)) * level[None]
    cells, halves = tuple(2 * min(-(-side // (2 * _CELL)), _MOST_CELLS // 2) for side in f.shape), (2,) * f.ndim
    products = details * (size - level)[None], details**2, (patterns * level[None]) ** 2
    overlap, norms, marks = _sums(xp.stack(products), cells)
    parts = xp.sign(overlap), overlap, overlap**2, norms, marks
    votes, overlap, chance, norms, marks = _sums(xp.stack(parts), halves)
    norms = xp.maximum(norms, _LEAST_DETAIL * marks)
    scores = votes**2 * (math.prod(halves) / math.prod(cells))
    is_sure = xp.sum(scores - 1) > _SIGNIFICANCE * math.sqrt(2 * scores.size)
    return is_sure * root(ratio(xp.sum(ratio(overlap**2 - chance, norms) * ratio(marks, norms)), xp.sum(size**2)))


def _sums(x: Array, parts: Shape) -> Array:
    """Cut each of the last axes into so many parts, and add up each."""
    for count in reversed(parts):
        members = np.arange(x.shape[-1]) * count // x.shape[-1] == np.arange(count)[:, None]
        x = xp.moveaxis(einsum("...n,kn->...k", x, members.astype(x.dtype)), -1, -len(parts))
    return x
