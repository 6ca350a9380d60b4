"""What a far field leaves open when nothing is known of the mask.

An exit wave that is turned by half a turn and conjugated gives the same pattern. A design would tell the two apart.
"""

import numpy as np

from pumjax._core.arithmetic import abs2, ratio, root, unit
from pumjax._core.arrays import xp
from pumjax._core.shapes import Flag, Object, Scalar
from pumjax.model.laws.object_law import ObjectLaw

_OF_THE_PLACE = 0.01  # The weight of where the light lies. It decides only where the phase is flat or even.


def half_turned(x: Object) -> Object:
    """Return flat objects or masks, turned and conjugated."""
    return x[..., ::-1, ::-1].conj()


def is_upside_down(f: Object) -> Flag:
    """Tell whether the `half_turned` objects are those to show: the ones whose phase has bumps and not pits.

    Most samples only add to the light's path. If the phase leans neither way, the brighter side goes to the top left.
    """
    light, level = abs2(f), unit(f * unit(f.sum(axis=(-2, -1), keepdims=True)).conj())
    down, across = (np.linspace(1, -1, side, dtype=light.dtype) for side in f.shape[-2:])
    place = xp.broadcast_to(down[:, None] + across[None] / 2, f.shape)
    return xp.sum(light * (level.imag * (1 - level.real) + _OF_THE_PLACE * place)) < 0


def object_distance(f: Object, reference: Object, law: ObjectLaw, may_turn: Flag | None) -> Scalar:
    """Return the relative distance, with the phase of each object aligned, and at the better turn if that is open."""

    def square_distance(f: Object, reference: Object) -> Scalar:
        return xp.sum(abs2(reference - unit(xp.sum(f.conj() * reference)) * f))

    square = xp.sum(law.per_object(square_distance, f, reference))
    if may_turn is not None:
        turned = xp.sum(law.per_object(square_distance, half_turned(f), reference))
        square = xp.where(may_turn, xp.minimum(square, turned), square)
    return root(ratio(square, xp.sum(abs2(reference))))
