"""What a far field leaves open when nothing is known of the mask.

An exit wave that is turned by half a turn and conjugated gives the same pattern. A design would tell the two apart.
"""

from pumjax._core.arithmetic import abs2, ratio, root, unit
from pumjax._core.arrays import xp
from pumjax._core.shapes import Flag, Object, Scalar
from pumjax.model.laws.object_law import ObjectLaw


def half_turned(x: Object) -> Object:
    """Return flat objects or masks, turned and conjugated."""
    return x[..., ::-1, ::-1].conj()


def object_distance(f: Object, reference: Object, law: ObjectLaw, may_turn: Flag | None) -> Scalar:
    """Return the relative distance, with the phase of each object aligned, and at the better turn if that is open."""

    def square_distance(f: Object, reference: Object) -> Scalar:
        return xp.sum(abs2(reference - unit(xp.sum(f.conj() * reference)) * f))

    square = xp.sum(law.per_object(square_distance, f, reference))
    if may_turn is not None:
        turned = xp.sum(law.per_object(square_distance, half_turned(f), reference))
        square = xp.where(may_turn, xp.minimum(square, turned), square)
    return root(ratio(square, xp.sum(abs2(reference))))
