"""Moving a shifted or twin image back to where its mask matches the design.

Both give the true pattern, and a loose bound barely resists them. But such a fit holds the true mask, moved likewise,
and that still correlates with the design.
"""

from pumjax._core.arithmetic import abs2, modulus, scale, unit
from pumjax._core.arrays import select, xp
from pumjax._core.shapes import Flag
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.laws.constraints import Constraint
from pumjax.model.laws.mask_law import MaskLaw

_SIGNIFICANCE = 14  # A peak's power over the mean. Chance reaches this at about one shift in a million.


def register(x: Estimate, law: MaskLaw, constraint: Constraint) -> tuple[Flag, Estimate]:
    """Tell whether a shift or twin of a fit clearly matches the design better, and return that one."""
    f, mask = x
    axes, uncertain = tuple(range(-f.ndim, 0)), law.phase.delta > 0
    pair = xp.stack([xp.where(uncertain, law.nominal, 0), scale(unit(mask), modulus(f)[None])])
    design, fitted = xp.fft.fftn(pair, axes=axes)
    overlaps = xp.fft.ifftn(design[:, None] * xp.stack([fitted.conj(), fitted], 1), axes=axes)
    power = abs2(overlaps).sum(axis=0)
    peak = xp.argmax(power)
    twin, *shift = xp.unravel_index(peak, power.shape)
    # A twin mirrors phases about the constraint's axis, and pixels about the first: a flip, and one more shift.
    mirrored = xp.flip(mask, axes).conj(), xp.flip(f).conj() * complex(constraint.axis or 1) ** 2
    mask, f = (xp.roll(one, xp.stack(shift) + twin, axes) for one in select(twin == 1, mirrored, (mask, f)))
    turn = overlaps.reshape(len(mask), -1)[:, peak].reshape(-1, *[1] * f.ndim)
    mask = xp.where(uncertain, scale(unit(mask * turn), modulus(law.nominal)), law.nominal)
    return (peak > 0) & (power.max() > _SIGNIFICANCE * power.mean()), Estimate(f, mask)
