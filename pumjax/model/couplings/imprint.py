"""Errors that a misplaced mask leaves in the object, and not in the misfit.

Where two of its pixels meet within one of the object's, their light partly cancels. If the model lacks that, uncertain
phases absorb the rest, and the object takes up the lost light.
"""

from pumjax._core.arithmetic import abs2, modulus, norm, ratio, root, unit
from pumjax._core.arrays import xp
from pumjax._core.shapes import Masks, Object, Scalar
from pumjax.model.laws.smoothness import local_mean

_SIGNIFICANCE = 5  # Standard deviations. Chance alone reaches this in about one run of a million.
_LINE_CONTRAST = 5 / 8  # The share of a dark line that stands out from the `local_mean`.


def imprinted_share(design: Masks, f: Object) -> Scalar:
    """Return the share of the object's norm that is dark where the masks' phase steps. No true object is."""
    phases, size = unit(design), modulus(f)
    level = local_mean(size)
    steps = [abs2(phases - xp.roll(phases, 1, axis)).mean(axis=0) for axis in range(1, design.ndim)]
    sides = xp.stack([xp.roll(step, -side, axis) for axis, step in enumerate(steps) for side in (0, 1)])
    sides, weight = sides.reshape(len(sides), -1), level.ravel()[None]
    marks = weight * (sides - sides.mean(axis=1, keepdims=True))
    overlap = marks * (level - size).ravel()[None]
    sure = overlap.sum(axis=1) > _SIGNIFICANCE * root(xp.sum(overlap**2, axis=1))
    depth = xp.where(sure, ratio(overlap.sum(axis=1), _LINE_CONTRAST * xp.sum(marks**2, axis=1)), 0)
    return ratio(norm(depth[:, None] * weight * sides), norm(size))
