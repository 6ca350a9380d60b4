"""The phase ramp that can pass between the mask and the object of a scan, and the choice of one."""

import numpy as np
from jaxtyping import Complex, Float

from pumjax._core.arithmetic import angle, einsum, modulus, phasor, ratio, scale
from pumjax._core.arrays import select, xp
from pumjax._core.control import repeat
from pumjax._core.shapes import Array, OnObject
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.optics.physical import centred

Ramp = Float[Array, " 3"]
"""The phase in the middle, and its slope along each axis."""
Plane = Float[Array, "y x"]

_LEAST_LIKENESS = 0.7  # Of a beam and its first guess, which a phase error of 0.85 rad rms leaves.
_LEVELLING_STEPS = 3  # Of least squares on wrapped phases, after a first estimate from neighbours.
_BOUND_STEPS = 20  # Each leaves fewer pixels beyond the bound.
_NO_EXCESS = 1e-5  # Radians rms beyond the bound. Rounding leaves about a tenth of it.


def levelled(x: Estimate, law: MaskLaw, on_mask: Plane, on_object: OnObject) -> Estimate:
    """Return the estimate whose mask is nearest to the nominal one, given the light on both.

    Errors that fill a hard bound pin the ramp far more exactly than that, so the bound goes first.
    """
    correction = scale(x.mask[0] * law.nominal[0].conj(), on_mask)
    ramp, weights = _ramp_of(correction), modulus(correction)
    if law.free_modulus or not law.designed:  # A mask unlike its guess says nothing, so the object is levelled.
        alike = modulus(xp.sum(correction * _tilt(-ramp, correction))) > _LEAST_LIKENESS * weights.sum()
        ramp = xp.where(alike, ramp, -_ramp_of(scale(x.object, on_object)))

    def excess(ramp: Ramp) -> Plane:
        errors = angle(correction * _tilt(-ramp, correction))
        return xp.sign(errors) * law.excess(errors[None])[0]

    def nearer_to_bound(ramp: Ramp) -> Ramp:
        beyond = excess(ramp)
        return ramp + _plane_through(beyond, weights * (beyond != 0))

    ramp = repeat(_BOUND_STEPS, nearer_to_bound, ramp)
    before, after = (ratio(xp.sum(excess(one) ** 2 * weights), weights.sum()) for one in (0 * ramp, ramp))
    level = Estimate(x.object * _tilt(ramp, x.object), law.clipped(x.mask * _tilt(-ramp, correction)[None]))
    return select(after <= before + _NO_EXCESS**2, level, x)


def _ramp_of(x: Complex[Array, "y x"]) -> Ramp:
    """Return the ramp in an array's phase. Brighter pixels count more."""
    down, across = angle(xp.sum(x[:-1].conj() * x[1:])), angle(xp.sum(x[:, :-1].conj() * x[:, 1:]))
    ramp = xp.stack([angle(xp.sum(x * _tilt(-xp.stack([0 * down, down, across]), x))), down, across])
    return repeat(_LEVELLING_STEPS, lambda ramp: ramp + _plane_through(angle(x * _tilt(-ramp, x)), modulus(x)), ramp)


def _plane_through(phase: Plane, weights: Plane) -> Ramp:
    """Return the weighted mean of a phase as a ramp, with its least-squares slope along each axis by itself."""
    rows, columns = (centred(n, np.dtype(phase.dtype)) ** np.arange(3, dtype=phase.dtype)[:, None] for n in phase.shape)
    sums = einsum("ay,kyx,bx->kab", rows, xp.stack([weights, weights * phase]), columns)
    # Entry [a, b] is the weighted mean of yᵃ·xᵇ, by itself and times the phase.
    plain, with_phase = ratio(sums, sums[0, 0, 0])

    def slope(plain: Array, with_phase: Array) -> Array:
        spread = plain[2] - plain[1] ** 2 + 1  # One pixel has no slope.
        return (with_phase[1] - plain[1] * with_phase[0]) / spread

    down, across = slope(plain[:, 0], with_phase[:, 0]), slope(plain[0], with_phase[0])
    return xp.stack([with_phase[0, 0] - down * plain[1, 0] - across * plain[0, 1], down, across])


def _tilt(ramp: Ramp, like: Array) -> Complex[Array, "y x"]:
    rows, columns = _places(like)
    return phasor(ramp[0] + ramp[1] * rows + ramp[2] * columns)


def _places(x: Array) -> tuple[Array, Array]:
    rows, columns = (centred(n, np.dtype(x.real.dtype)) for n in x.shape)
    return xp.asarray(rows[:, None]), xp.asarray(columns[None])
