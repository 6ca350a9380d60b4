"""Steps for a smooth object, whose phase and modulus are each a sum of cosines.

A near field shows the slope and the curvature of a phase, so it barely shows a slow cosine. Each cosine therefore gets
a step as long as the data are blind to it, and a phase of many turns comes out whole. A penalty on the curvature
settles what the data leave open. Its weight is the likeliest one under the data: MacKay's (1992) evidence rule.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.fft import idctn
from jaxtyping import Float

from pumjax.arithmetic import abs2, angle, modulus, negligible, phasor, ratio, root, scale, unit
from pumjax.fit import Smoothing
from pumjax.model.coupling import Estimate
from pumjax.shapes import Object, Scalar
from pumjax.solvers.descent.tuning import TUNING
from pumjax.task import Task
from pumjax.unknowns.object_law import ObjectLaw

Spectrum = Float[Array, "y x"]
"""A number for each cosine."""


class SmoothSteps(NamedTuple):
    """The first axis of each array has the phase, and then the modulus. `PixelSteps` describes the methods."""

    step: Float[Array, "2 y x"]
    weight: Float[Array, " 2"]
    """On the squared curvature."""
    smoothing: Smoothing

    def no_change(self, f: Object) -> Float[Array, "2 *object"]:
        return jnp.zeros((2, *f.shape), self.step.dtype)

    def moved(self, law: ObjectLaw, f: Object, change: Float[Array, "2 *object"]) -> Object:
        phase, size = idctn(change * (self.step[:, None] if law.series else self.step), axes=(-2, -1), norm="ortho")
        return law.mirrored(scale(unit(f) * phasor(phase), modulus(f) + size))

    def penalty(self, f: Object) -> Scalar:
        return jnp.sum(self.weight * _roughness(f))


def _roughness(f: Object) -> Float[Array, " 2"]:
    """Return the sums of the squared second differences of phase and modulus, wherever the object is not zero."""
    total = jnp.zeros(2, f.real.dtype)
    for axis in (f.ndim - 2, f.ndim - 1):
        before, here, after = (lax.slice_in_dim(f, start, f.shape[axis] - 2 + start, axis=axis) for start in range(3))
        bend = before * after * (here * here).conj()
        differences = angle(bend), modulus(before) - 2 * modulus(here) + modulus(after)
        total += jnp.stack([jnp.sum(one**2, where=~negligible(abs2(bend))) for one in differences])
    return total


def smooth_steps(task: Task, x: Estimate, noise: Scalar) -> SmoothSteps:
    """Return the steps around an estimate whose misfit has this root mean square."""
    shape, real = x.object.shape[-2:], noise.dtype
    rows, columns = (np.arange(side, dtype=real) / (2 * side) for side in shape)  # In cycles per pixel.
    frequency = jnp.hypot(rows[:, None], columns[None])
    bending = (2 * jnp.sin(np.pi * rows[:, None])) ** 4 + (2 * jnp.sin(np.pi * columns[None])) ** 4

    # An uncertain mask follows the mean of the frames, and so takes up one frame's share of the data.
    left = jnp.where(task.mask.known, 1, 1 - 1 / max(task.coupling.frame_count, 2))
    light = jnp.mean(task.coupling.light_on_object(x.mask))  # Half of a change of the field shows in a magnitude.
    seen = left * jnp.stack([_seen_of_phase(task, x, frequency), jnp.full_like(frequency, light / 2)])
    roughness, measured = _roughness(x.object), jnp.sum(task.data.measured, dtype=real)

    def stiffness(weight: Float[Array, " 2"]) -> Float[Array, "2 y x"]:
        return seen + weight[:, None, None] * bending[None]

    def determined(weight: Float[Array, " 2"]) -> tuple[Float[Array, " 2"], Scalar]:
        """Return how many cosines the data determine, and the noise's variance that goes with that."""
        count = x.object.size * jnp.mean(seen / stiffness(weight), axis=(1, 2))
        return count, noise**2 / jnp.maximum(left - count.sum() / measured, TUNING.least_spare * left)

    def likelier(_: int, weight: Float[Array, " 2"]) -> Float[Array, " 2"]:
        count, variance = determined(weight)
        return most / (1 + most * ratio(roughness, count * variance))

    slowest = min(1 / (TUNING.longest_period * min(shape)), float(columns[-2]))
    most = seen[:, 0, math.ceil(2 * shape[1] * slowest)] / (2 * math.pi * slowest) ** 4
    weight = lax.fori_loop(0, TUNING.evidence_steps, likelier, most)
    step, (count, variance) = lax.rsqrt(stiffness(weight)), determined(weight)
    step = step.at[0, 0, 0].set(0)  # No detector sees the mean phase.
    error = root(variance * (jnp.mean(step[0] ** 2) + ratio(jnp.mean(step[1] ** 2), jnp.mean(abs2(x.object)))))
    return SmoothSteps(step, weight, Smoothing(root(math.pi * x.object.size / count[0]), error))


def _seen_of_phase(task: Task, x: Estimate, frequency: Spectrum) -> Spectrum:
    """Return the squared misfit that a unit of each cosine in the phase makes. A few are tried, and the rest follow."""
    real, data = frequency.dtype, task.noise.weighted(task.data)
    tried = 1 / np.array(TUNING.tried_periods, real)
    diagonal = jnp.add.outer(*(jnp.arange(side, dtype=real) for side in frequency.shape)) / math.sqrt(2)
    _, linear = jax.linearize(lambda f: data.misfit_of(x._replace(object=f)), x.object)

    def effect(cycles: Scalar) -> Scalar:
        ripple = jnp.broadcast_to(jnp.cos(2 * np.pi * cycles * diagonal), x.object.shape)
        return 2 * jnp.mean(linear(scale(1j * x.object, ripple)) ** 2) * data.target.size / x.object.size

    # A slow cosine shows by its slope, so its effect falls as the square of its frequency.
    per_slope = jnp.log(lax.map(effect, tried) / tried**2 + jnp.finfo(real).eps)
    frequency = jnp.clip(frequency, 0.5 / max(frequency.shape), tried[-1])
    return jnp.exp(jnp.interp(jnp.log(frequency), jnp.log(tried), per_slope)) * frequency**2
