"""How noise becomes error, in the linear model around an estimate.

Let J be the derivative of the magnitudes by all that is fitted, and σ the noise in a magnitude. The Fisher matrix is
``F = JᵀJ/σ² + RᵀR``, where R says what is known beforehand. No estimate has less covariance than ``F⁻¹``, and the
least-squares fit has about that. F is never formed: conjugate gradients solve with it.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
from jaxtyping import Bool

from pumjax._core.arithmetic import abs2, as_complex, dot, inner, inverse_root, ratio, root, rsqrt, scale, unit
from pumjax._core.arrays import stop_gradient, xp
from pumjax._core.random import Seed, branch, signs
from pumjax._core.shapes import Array, Count, Flag, Object, OnMasks, OnObject, Readings, Scalar, Vector
from pumjax.evidence.ambiguities import without_ambiguities
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.data import Data
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.laws.smoothness import local_mean
from pumjax.problem.task import Task
from pumjax.solvers.linear.least_squares import least_squares
from pumjax.solvers.linear.model import Chart, Linear, Terms, chart_of, linear_at
from pumjax.solvers.linear.numbers import Columns
from pumjax.solvers.linear.scales import BeamSteps, PixelSteps, Scales, object_spectrum, phase_steps

MOST_STEPS = 300  # Of conjugate gradients. A well-determined bench needs some 20, and a barely determined one all.
_PATIENCE = 3  # Times the usual steps, while the error grows. A fit has not amplified noise that takes longer.
_TOLERANCE = 3e-3  # Of the gradient. At 1e-2 the errors that only a mask's bound limits are missed.
_NUDGE = 1e-4  # Of the object's size. A pixel this near the edge of its set lies on that edge.
# The object's own spectrum limits the error at each frequency, if that is this many times the ideal variance. A prior
# enforces it nearly everywhere. With none, only what the data barely see stays as smooth as the search left it.
_ROOM_WITH_PRIOR, _ROOM_WITHOUT = 0.05, 2000


class Fisher(NamedTuple):
    """Where the model is made linear, and what is known there."""

    estimate: Estimate
    noise: Scalar
    """σ."""
    phase_variance: OnMasks
    """Of the masks' errors, before any data."""
    lit: Bool[Array, "*object"]
    """The pixels whose error counts."""
    has_prior: Flag
    floor: Scalar | None = None
    """See `Counts`."""
    columns: Columns | None = None
    """Of the instrument's numbers that were fitted."""


def drawn_error(
    task: Task, fisher: Fisher, noise_sizes: Readings, seed: Seed, most_steps: Count
) -> tuple[Object, Readings]:
    """Fit one draw of noise, with these sizes and random signs. Return the object's error and the misfit that stays.

    If the sizes are all σ, the error has the covariance ``F⁻¹``.
    """
    linear = linear_at(fisher_chart(task, fisher, seed), fisher.columns)
    readings, *known = (
        signs(branch(seed, index), x.shape, task.real) for index, x in enumerate(jax.tree.leaves(linear.terms), 1)
    )
    noise = Terms(readings * noise_sizes / fisher.noise, *known)
    # What only the bound on a mask's errors limits comes last. Without such errors, all that grows is a slow phase.
    is_patient = ~task.mask.known & (not task.bench.optics.hides_slow_phase)
    longest = is_patient * xp.minimum(_PATIENCE * most_steps, MOST_STEPS)
    solution = least_squares(linear, noise, most_steps, _TOLERANCE, while_growing=longest)
    return scale(_error(task, fisher, linear, solution.unknowns), fisher.noise), solution.left.readings * fisher.noise


def square_error(task: Task, fisher: Fisher, seed: Seed) -> Scalar:
    """Return an estimate of the trace of ``F⁻¹`` over the object, from one random probe z. It has a gradient.

    With ``v = F⁻¹z`` held fixed, ``2·z·v − v·F·v`` has the value and the gradient of ``z·F⁻¹z``.
    """
    probe = as_complex(*signs(branch(seed, 1), (2, *fisher.estimate.object.shape), task.real))

    def along_probe(task: Task, fisher: Fisher, linear: Linear, vector: Vector) -> Scalar:
        return xp.sum(dot(_error(task, fisher, linear, vector), probe))

    linear = linear_at(fisher_chart(task, fisher, seed))
    still = stop_gradient((task, fisher, linear))
    force = jax.grad(functools.partial(along_probe, *still))(linear.origin)
    nothing = jax.tree.map(xp.zeros_like, linear.terms)
    vector = least_squares(still[-1], nothing, MOST_STEPS, _TOLERANCE, force=force).unknowns
    effect = linear.push(vector)
    return (2 * along_probe(task, fisher, linear, vector) - inner(effect, effect)) * fisher.noise**2


def fisher_chart(task: Task, fisher: Fisher, seed: Seed) -> Chart:
    """Return the chart in which ``JᵀJ`` of the terms is ``σ²·F``, with a diagonal near 1."""
    (f, mask), noise, law, model = fisher.estimate, fisher.noise, task.mask, task.model
    light = task.coupling.light_on_object(mask) / 2  # A magnitude shows half of a change of the field.
    stiffness = _spectral_stiffness(task.object, fisher, light)
    on_object = PixelSteps(inverse_root(light + xp.mean(stiffness**2)), task.real.type(0), stiffness)
    on_mask = (
        _beam_steps(task, fisher)
        if law.free_modulus
        else phase_steps(task, fisher.estimate, noise, fisher.phase_variance)
    )
    # A random nudge decides which pixels on the edge of their set stay there.
    nudge = as_complex(*signs(branch(seed, 0), (2, *f.shape), task.real))
    centre = f + stop_gradient(scale(nudge, _NUDGE * root(xp.mean(abs2(f))))), law.errors_of(mask)
    # Slopes within pixels would triple the work, and change little. After a calibration their programs are there.
    data = Data(
        dataclasses.replace(model, slopes=() if fisher.columns is None else model.slopes),
        task.data.target,
        fisher.floor,
    )
    return chart_of(task, data, centre, Scales(on_object, on_mask))


def _error(task: Task, fisher: Fisher, linear: Linear, vector: Vector) -> Object:
    """Return the change of the object's lit pixels that a vector stands for, after all that the data leave open."""
    change = task.coupling.shown_part(linear.object_change(vector))
    return without_ambiguities(task, fisher.estimate.object, fisher.lit, change)


def _spectral_stiffness(law: ObjectLaw, fisher: Fisher, light: OnObject) -> OnObject:
    """Return σ over the standard deviation that the object is expected to have, at each frequency."""
    f = fisher.estimate.object
    contrast = f - f.mean(axis=tuple(range(law.series, f.ndim)), keepdims=True)
    power = law.per_object(local_mean, abs2(object_spectrum(law, contrast))) / law.constraint.unknowns
    ideal = fisher.noise**2 * ratio(xp.sum(light), xp.sum(light**2))
    room = xp.where(fisher.has_prior, _ROOM_WITH_PRIOR * ideal, _ROOM_WITHOUT * ideal)
    return fisher.noise * rsqrt(power + room)


def _beam_steps(task: Task, fisher: Fisher) -> BeamSteps:
    """Before any data, a free modulus is as uncertain as it is large."""
    f, mask = fisher.estimate
    square = xp.maximum(abs2(mask), xp.mean(abs2(mask)))
    variance = xp.stack([square * (task.mask.unknowns_per_pixel > 1), square * fisher.phase_variance])
    stiffness, light = fisher.noise * inverse_root(variance), task.coupling.light_on_mask(f)[None] / 2
    step = xp.where(variance > 0, inverse_root(light + stiffness**2), 0)
    return BeamSteps(unit(mask), step, stiffness, xp.zeros_like(square))
