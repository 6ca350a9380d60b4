"""The joint projection where all patterns share one mask: update the mask, bound it, then update the object."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pumjax.arithmetic import abs2, anywhere, dot, modulus, norm, phasor, ratio, scale, select, unit
from pumjax.optics.physical import centred
from pumjax.optics.scan import Scan
from pumjax.priors.mask_law import MaskLaw, angle
from pumjax.problem import Problem
from pumjax.projections.paper import hard_bound, project_object

_DAMPING = 1e-3  # Times the most light, added to each pixel's. It keeps barely lit pixels from running off.
_CENTRING = 1.5  # That of a Gaussian law with the variance of an even one.
_LEAST_LIKENESS = 0.7  # Of a beam and its estimate, which a phase error of 0.85 rad rms leaves.
_RAMP_STEPS = 3  # Of least squares on wrapped phases, after a first estimate from neighbours.


def nearest_shared(
    problem: Problem, scan: Scan, law: MaskLaw, waves: Array, f: Array, mask: Array, misfit: Array
) -> tuple[Array, Array]:
    """Return an object and a mask whose exit waves are nearer to ``waves`` than those of the given ones."""

    def improved(moving: bool, value: Array, other: Array, mask: Array) -> tuple[Array, Array]:
        light = scan.light_on(moving, other)
        change = scan.gather(moving, other, waves - scan.exit_waves(mask, f))
        return value + scale(change, ratio(jnp.ones_like(light), light + _DAMPING * light.max())), light

    def refit_mask() -> Array:
        wanted, light = (x[None] for x in improved(scan.moves_mask, mask[0], f, mask))
        asked, light = unit(wanted * problem.mask.conj()), light * abs2(wanted)
        # A few pixels may be tied to no others. A pull that fades with the misfit keeps those near the estimate.
        bound = jnp.pi * hard_bound(problem)
        pull = ratio(jnp.where(bound < jnp.pi, _CENTRING * misfit, 0), bound**2)
        direction = unit(problem.mask) * law.turn(scale(asked, light) + pull.astype(asked.dtype), light)
        return scale(direction, jnp.maximum(dot(wanted, direction), 0) if scan.free_modulus else modulus(problem.mask))

    fitted = lax.cond(anywhere(~problem.masks_known), refit_mask, lambda: problem.mask)
    return project_object(problem, improved(not scan.moves_mask, f, fitted[0], fitted)[0]), fitted


def nearest_estimate(problem: Problem, scan: Scan, f: Array, mask: Array) -> tuple[Array, Array]:
    """Pass a factor and a phase ramp between mask and object, so that the mask is nearest to its estimate.

    A hard bound has pinned both already, and far more exactly than this could. So has a constraint on the phase.
    """
    if scan.free_modulus and not problem.constraint.fixes_modulus:
        size = ratio(norm(problem.mask), norm(mask))
        f, mask = scale(f, ratio(jnp.ones_like(size), size)), scale(mask, size)
    if problem.constraint.excludes_twin:
        return f, mask
    turn = scale(mask[0] * problem.mask[0].conj(), problem.light_on_masks(f)[0])
    slope, total = _ramp(turn)
    if scan.free_modulus:  # A beam that is unlike its estimate says nothing of the ramp, so the object is levelled.
        own_slope, own_total = _ramp(scale(f, problem.light_on_object(mask)))
        alike = modulus(total) > _LEAST_LIKENESS * jnp.sum(modulus(turn))
        slope, total = select(alike, (slope, total), (-own_slope, own_total.conj()))
    loose = jnp.all(hard_bound(problem) >= 1)
    slope, piston = jnp.where(loose, slope, 0), jnp.where(loose, unit(total), 1)
    on_mask, on_object = (phasor(jnp.tensordot(slope, _places(x), 1)) * piston for x in (turn, f))
    return f * on_object, mask * on_mask.conj()[None]


def _ramp(x: Array) -> tuple[Array, Array]:
    """Return the slope of an array's phase, and its sum once that is taken out."""
    slope = jnp.stack([angle(jnp.vdot(x[:-1], x[1:])), angle(jnp.vdot(x[:, :-1], x[:, 1:]))])
    places, weight = _places(x), modulus(x)
    around = places - ratio(jnp.sum(places * weight[None], (1, 2), keepdims=True), weight.sum())
    for _ in range(_RAMP_STEPS):
        level = x * phasor(-jnp.tensordot(slope, places, 1))
        left = angle(level * level.sum().conj())
        slope += ratio(jnp.sum(around * (weight * left)[None], (1, 2)), jnp.sum(around**2 * weight[None], (1, 2)))
    return slope, jnp.sum(x * phasor(-jnp.tensordot(slope, places, 1)))


def _places(x: Array) -> np.ndarray:
    return np.stack(np.meshgrid(*(centred(n, x.real.dtype) for n in x.shape), indexing="ij"))
