"""Steps for a smooth object, whose phase and log modulus are each a sum of cosines.

A near field shows the slope and the curvature of a phase, so it barely shows a slow cosine. Each cosine therefore gets
a step as long as the data are blind to it, and a phase of many turns comes out whole. A penalty on the curvature
settles what the data leave open. Its weight is the likeliest one under the data: MacKay's (1992) evidence rule.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.fft import idctn
from jaxtyping import Float

from pumjax._core.arithmetic import abs2, angle, negligible, norm, phasor, ratio, root, scale, unit
from pumjax._core.programs import program
from pumjax._core.shapes import Array, Object, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.laws.smoothness import windows
from pumjax.problem.task import Task
from pumjax.solvers.fit import Smoothing
from pumjax.solvers.linear.tuning import TUNING

_ROUNDING = 100  # A modulus whose second differences are below this many machine epsilons is flat.

Spectrum = Float[Array, "y x"]
"""A number for each cosine."""


class Curvature(NamedTuple):
    """The loss's second derivatives in each cosine. A curved phase focuses light, and so can imitate a modulus."""

    phase: Spectrum
    modulus: Spectrum
    mixed: Spectrum

    def inverse(self) -> "Curvature":
        """Invert each 2×2 matrix."""
        left = self.phase - self.mixed**2 / self.modulus
        follows = self.mixed / self.modulus
        return Curvature(1 / left, 1 / self.modulus + follows**2 / left, -follows / left)


class SmoothSteps(NamedTuple):
    """For a smooth object. `PixelSteps` describes the methods."""

    phase_step: Spectrum
    modulus_step: Spectrum
    follows: Spectrum
    """The change of the modulus that hides a unit change of the phase best."""
    weight: Float[Array, " 2"]
    """On the squares of the `_bends`."""
    smoothing: Smoothing

    def moved(self, law: ObjectLaw, f: Object, change: Float[Array, "2 *object"]) -> Object:
        def one(f: Object, of_phase: Spectrum, of_modulus: Spectrum) -> Object:
            of_phase *= self.phase_step
            cosines = jnp.stack([of_phase, of_modulus * self.modulus_step + of_phase * self.follows])
            phase, size = idctn(cosines, axes=(1, 2), norm="ortho")
            return scale(f * phasor(phase), jnp.exp(size))

        return law.mirrored(law.per_object(one, f, *change))

    def terms(self, law: ObjectLaw, f: Object, centre: Object) -> Array:
        return jnp.sqrt(self.weight)[:, None] * _bends(f)


def _bends(f: Object) -> Float[Array, "2 place"]:
    """Return the second differences of phase and log modulus, wherever the object is not zero."""
    square, bends = abs2(f), []
    dark = negligible(square)
    direction, size = unit(f), jnp.log(jnp.where(dark, 1, square)) / 2
    for axis in (f.ndim - 2, f.ndim - 1):
        (a, b, c), (p, q, r), (u, v, w) = (windows(x, axis, 3) for x in (direction, size, dark))
        differences = angle(a * c * (b * b).conj()), p - 2 * q + r
        bends.append(jnp.stack([jnp.where(u | v | w, 0, one).ravel() for one in differences]))
    return jnp.concatenate(bends, axis=1)


@program
def smooth_steps(task: Task, x: Estimate, noise: Scalar) -> SmoothSteps:
    """Return the steps around an estimate whose misfit has this root mean square."""
    shape, real = x.object.shape[-2:], noise.dtype
    rows, columns = (np.arange(side, dtype=real) / (2 * side) for side in shape)  # In cycles per pixel.
    bending = (2 * jnp.sin(np.pi * rows[:, None])) ** 4 + (2 * jnp.sin(np.pi * columns[None])) ** 4
    # An uncertain mask follows the mean of the frames, and so takes up one frame's share of the data.
    left = jnp.where(task.mask.known, 1, 1 - 1 / max(task.coupling.frame_count, 2))
    seen = Curvature(*(left * one for one in _seen(task, x, jnp.hypot(rows[:, None], columns[None]))))
    roughness, measured = jnp.sum(_bends(x.object) ** 2, axis=1), jnp.sum(task.data.measured, dtype=real)

    def with_penalty(weight: Float[Array, " 2"]) -> Curvature:
        return Curvature(seen.phase + weight[0] * bending, seen.modulus + weight[1] * bending, seen.mixed)

    def determined(weight: Float[Array, " 2"]) -> tuple[Float[Array, " 2"], Scalar]:
        """Return how many cosines of each kind the data determine, and the noise's variance that goes with that."""
        inverse = with_penalty(weight).inverse()
        shares = [jnp.mean(a * b + inverse.mixed * seen.mixed) for a, b in zip(inverse[:2], seen[:2], strict=True)]
        count = x.object.size * jnp.maximum(jnp.stack(shares), 1 / bending.size)
        return count, noise**2 / jnp.maximum(left - count.sum() / measured, TUNING.least_spare * left)

    def likelier(_: int, weight: Float[Array, " 2"]) -> Float[Array, " 2"]:
        count, variance = determined(weight)
        return most / (1 + most * ratio(roughness, count * variance))

    def halving(period: float) -> Float[Array, " 2"]:
        """Return the weights that halve a cosine of this period."""
        column = min(math.ceil(2 * shape[1] / period), shape[1] - 1)
        return jnp.stack([seen.phase[0, column], seen.modulus[0, column]]) / bending[0, column]

    most = halving(TUNING.longest_period)
    weight = lax.fori_loop(0, TUNING.evidence_steps, likelier, most)
    # From a flat start the modulus goes first. Otherwise the phase would take up what the object absorbs.
    flat = roughness[1] < (jnp.finfo(real).eps * _ROUNDING) ** 2 * x.object.size
    weight = weight.at[1].set(jnp.where(flat, halving(TUNING.first_modulus_period)[1], weight[1]))

    total, (count, variance) = with_penalty(weight), determined(weight)
    spread = total.inverse()
    of_phase = spread.phase.at[0, 0].set(0)  # No detector sees the mean phase.
    error = root(variance * (jnp.mean(of_phase) + jnp.mean(spread.modulus)))
    smoothing = Smoothing(root(math.pi * x.object.size / count[0]), error)
    return SmoothSteps(jnp.sqrt(of_phase), lax.rsqrt(total.modulus), -total.mixed / total.modulus, weight, smoothing)


def _seen(task: Task, x: Estimate, frequency: Spectrum) -> Curvature:
    """Return the misfit's own curvature. A few cosines are tried, and the rest are interpolated."""
    real, data, law = frequency.dtype, task.noise.weighted(task.data), task.object
    tried = 1 / np.array(TUNING.tried_periods, real)
    diagonal = jnp.add.outer(*(jnp.arange(side, dtype=real) for side in frequency.shape)) / math.sqrt(2)
    _, linear = jax.linearize(lambda f: data.misfit(data.reading(x._replace(object=f))), x.object)

    def effects(cycles: Scalar) -> tuple[Scalar, Scalar]:
        ripple = jnp.broadcast_to(jnp.cos(2 * np.pi * cycles * diagonal), x.object.shape)
        of_phase, of_modulus = lax.map(lambda z: linear(scale(z, ripple)), jnp.stack([1j * x.object, x.object]))
        alike = ratio(jnp.sum(of_phase * of_modulus), norm(of_phase) * norm(of_modulus))
        return 2 * jnp.sum(of_phase**2) / x.object.size, alike

    # A slow cosine of phase shows by its slope, so its effect falls with its frequency.
    power, alike = lax.map(effects, tried)
    frequency = jnp.clip(frequency, 0.5 / max(frequency.shape), tried[-1])
    places = jnp.log(frequency), jnp.log(tried)
    phase = jnp.exp(jnp.interp(*places, jnp.log(power / tried**2 + jnp.finfo(real).eps))) * frequency**2
    light = task.coupling.light_on_object(x.mask) * abs2(x.object)
    size = jnp.full_like(frequency, jnp.mean(light) / 2)  # Half of a change of the field shows in its magnitude.
    alike = jnp.clip(jnp.interp(*places, alike / tried) * frequency, -TUNING.most_alike, TUNING.most_alike)
    return Curvature(phase, size, alike * jnp.sqrt(phase * size) * (law.constraint.unknowns == 2))
