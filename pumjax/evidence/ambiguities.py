"""Changes of the object that no frame can show. They count as no error, and a summary names them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from pumjax.arithmetic import abs2, dot, ratio, scale
from pumjax.parts import Parts
from pumjax.shapes import Object


def ambiguities_of(parts: Parts) -> tuple[str, ...]:
    """Return the names of those that hold for this kind of problem."""
    coupling, constraint, mask = parts.coupling, parts.object.constraint, parts.mask
    alone, stage = coupling.shows_mask_alone, coupling.shifts_mask or coupling.shifts_object
    adrift = stage and not alone and (mask.free_modulus or not mask.designed)
    holds = {
        "phase": not constraint.excludes_twin,
        "factor": mask.free_modulus and not (alone or constraint.fixes_modulus),
        "ramp": adrift and not constraint.excludes_twin,
        "shift": adrift,
        "beam": not (alone or coupling.shifts_object),
    }
    return tuple(name for name in holds if holds[name])


def without_ambiguities(parts: Parts, f: Object, lit: Bool[Array, "*object"], change: Object) -> Object:
    """Return a small change of the object in its lit pixels, less what lies along the ambiguities."""
    named = ambiguities_of(parts)

    def of_one(f: Object, lit: Array, change: Object) -> Object:
        ways = [1j * f] * ("phase" in named) + [f] * ("factor" in named)
        for axis, place in enumerate(np.indices(f.shape, f.real.dtype, sparse=True)):
            if "ramp" in named:
                ways.append(scale(1j * f, place - jnp.average(place + 0 * f.real, weights=lit * abs2(f))))
            if "shift" in named:
                ways.append(jnp.gradient(f, axis=axis))
        along = (scale(way, ratio(jnp.sum(dot(way, change), where=lit), jnp.sum(abs2(way), where=lit))) for way in ways)
        return jnp.where(lit, change - sum(along), 0)

    return parts.object.each(of_one, f, lit, change)
