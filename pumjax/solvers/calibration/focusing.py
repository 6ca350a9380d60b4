"""Trying all gaps on a fit's exit waves, for the one that makes the object most like what is known of it.

A descent finds the gap only from nearby, since an uncertain mask absorbs the rest. And it cannot feel the prior.
"""

import jax.numpy as jnp
from jax import lax

from pumjax._core.arithmetic import abs2, dot, norm, ratio, root, scale
from pumjax._core.programs import program
from pumjax._core.shapes import Object, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.problem.task import Task
from pumjax.solvers.calibration.tuning import TUNING
from pumjax.solvers.linear.model import Point, realise


@program
def in_focus(task: Task, point: Point) -> tuple[Point, Scalar]:
    """Return the point at the likeliest gap, and the depth of focus as a factor on the stated gap."""
    actual, x = realise(task, point)
    law, waves = task.object, actual.data.refit(x)
    # The errors of a mask that only one frame sees have followed the object, so they would favour the present gap.
    mask = x.mask if task.coupling.shares_mask else actual.mask.nominal

    def object_at(factor: Scalar) -> Object:
        coupling = actual.bench.with_numbers({"gap": factor}).true_coupling()
        blank = coupling.waves(Estimate(0 * x.object, mask))  # Not zero in empty frames.
        f = coupling.object_step(waves - blank, mask, TUNING.focus_damping)
        made = coupling.waves(Estimate(f, mask)) - blank
        return scale(f, ratio(jnp.sum(dot(waves, made)), jnp.sum(abs2(made))))

    def unlikeness(factor: Scalar) -> Scalar:
        f = object_at(factor)
        likelier = law.nearest(law.denoised(f, TUNING.focus_noise * root(jnp.mean(abs2(f)))))
        return ratio(norm(f - likelier), norm(f))

    def narrowed(_: int, state: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle, reach = state
        factors = middle * reach ** jnp.linspace(-1, 1, TUNING.focus_trials, dtype=middle.dtype)
        return factors[jnp.argmin(lax.map(unlikeness, factors))], factors[1] / factors[0]

    first = point.numbers["gap"]
    factor, _ = lax.fori_loop(0, 2, narrowed, (first, jnp.full_like(first, TUNING.focus_reach)))
    optics = task.bench.optics
    depth = ratio(optics.pixel.min() / optics.wavelength * optics.pixel.min(), optics.gap)  # type: ignore[attr-defined]
    return Point(law.nearest(object_at(factor)), actual.mask.errors_of(mask), point.numbers | {"gap": factor}), depth
