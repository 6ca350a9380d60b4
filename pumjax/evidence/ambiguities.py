"""Changes of the object that no frame can show. They count as no error, and a summary names them."""

import math

import numpy as np
from jaxtyping import Bool

from pumjax._core.arithmetic import abs2, einsum, least_square, root, rsqrt, scale
from pumjax._core.arrays import xp
from pumjax._core.matrices import inverse
from pumjax._core.shapes import Array, Object, Scalar
from pumjax.problem.task import Task

_EDGE_INFORMATION = 0.9  # The Fisher information on the middle of an even law, times its half width and its blur.
_OUTERMOST = 17  # With no noise only the errors nearest to the bound pin a plane. This scales the variance they leave.
_FILLED = 0.8  # Of the variance of even errors. With less, they leave room within the bound.
_RIDGE = 1e-6  # Keeps the fit of the ambiguities finite where one changes nothing, as a shift of a flat object.


def ambiguities_of(task: Task) -> tuple[str, ...]:
    """Return the names of those that hold for this kind of problem."""
    coupling, constraint, mask = task.coupling, task.object.constraint, task.mask
    alone, stage = coupling.shows_mask_alone, coupling.shifts_mask or coupling.shifts_object
    adrift = stage and not alone and (mask.free_modulus or not mask.designed)
    holds = {
        "phase": not constraint.excludes_twin,
        "factor": mask.free_modulus and not (alone or constraint.fixes_modulus),
        "ramp": (adrift and _hides_ramp(task)) or "ramp" in coupling.open_changes,
        "shift": adrift or "shift" in coupling.open_changes,
        "trend": adrift and mask.free_modulus and not constraint.fixes_modulus,
        "beam": not (alone or coupling.shifts_object or coupling.open_changes),
    }
    return tuple(name for name in holds if holds[name])


def _hides_ramp(task: Task) -> bool:
    """Tell whether a phase ramp can pass from the mask to the object, and change no frame."""
    coupling = task.coupling
    stage = coupling.shifts_mask or coupling.shifts_object
    return stage and not (coupling.shows_mask_alone or task.object.constraint.excludes_twin)


def square_ramp_error(task: Task, f: Object, noise: Scalar, spread: Scalar) -> Scalar | float:
    """Return the square of the relative error from a ramp that only the mask's design holds.

    The plane that fits the mask's errors best is taken for the object's. If they fill a hard bound, its edges pin that
    plane as sharply as the ``noise`` lets them show. Their root mean square is ``spread·π``.
    """
    if not _hides_ramp(task) or "ramp" in ambiguities_of(task):
        return 0.0
    sides, mask_sides, phase = task.bench.object_shape, task.mask.nominal.shape[1:], task.mask.phase
    pixels, variance = math.prod(mask_sides), (np.pi * spread) ** 2
    width, blur = root(3 * variance), noise * rsqrt(task.coupling.light_on_mask(f) / 2 + noise**2)
    pinned = width / xp.mean(1 / (blur / _EDGE_INFORMATION + _OUTERMOST * width / pixels))
    is_filled = ~xp.any(phase.unbounded) & (variance > _FILLED * xp.max(phase.even_variance))
    variance = xp.where(is_filled, xp.minimum(variance, pinned), variance)
    return variance * float(np.sum(np.divide(sides, mask_sides) ** 2) / pixels)


def without_ambiguities(task: Task, f: Object, lit: Bool[Array, "*object"], change: Object) -> Object:
    """Return a small change of the object in its lit pixels, less what lies along the ambiguities."""
    named = ambiguities_of(task) + ("ramp",) * _hides_ramp(task)

    def of_one(f: Object, lit: Array, change: Object) -> Object:
        ways = [1j * f] * ("phase" in named) + [f] * ("factor" in named)
        for axis, place in enumerate(np.indices(f.shape, f.real.dtype, sparse=True)):
            if "ramp" in named:
                ways.append(scale(1j * f, place - xp.average(place + 0 * f.real, weights=lit * abs2(f))))
            if "shift" in named:
                ways.append(xp.asarray(xp.gradient(f, axis=axis)))
        if not ways:
            return xp.where(lit, change, 0)
        # The ways are not orthogonal, and the error along one may dwarf all the rest.
        rows = xp.stack([xp.where(lit, way, 0).ravel() for way in ways])
        products = einsum("ap,bp->ab", rows.conj(), rows).real
        ridge = (
            _RIDGE
            * (products + xp.trace(products) * _RIDGE + least_square(products))
            * np.eye(len(ways), dtype=products.dtype)
        )
        shares = einsum("ab,b->a", inverse(products + ridge), einsum("ap,p->a", rows.conj(), change.ravel()).real)
        return xp.where(lit, change - einsum("a,ap->p", shares.astype(rows.dtype), rows).reshape(f.shape), 0)

    return task.object.per_object(of_one, f, lit, change)
