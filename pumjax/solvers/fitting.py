"""From a task to a fit: choose the starts, run the loop, and collect the answer."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from pumjax._core.arithmetic import as_complex, ratio, root, scale, turns
from pumjax._core.arrays import concrete, in_precision, on_host, select, take, xp
from pumjax._core.control import stacked, when
from pumjax._core.random import Seed, branch, uniform
from pumjax._core.shapes import Count, Flag, Object, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.couplings.half_turn import half_turned, is_upside_down
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Fit
from pumjax.solvers.loop import Limits, Run, run_to_end
from pumjax.solvers.method import Method
from pumjax.solvers.watch import Watch

_AXIS_SCATTER = 0.6  # Of a random start around its constraint's axis. Less makes starts alike, more loses the axis.
_IMAGE_SCATTER = 0.01  # The same around a flat object. What a hologram barely measures keeps its starting value.
_SAME_FIT, _ROUNDING = 1.01, 1e-5  # A residual is no worse than another within this factor, plus this much.


class Start(NamedTuple):
    """Where the first start begins."""

    estimate: Estimate
    """Allowed by the task."""
    given: Flag = np.True_
    """False draws a random one after all."""


def fit(
    method: Method, task: Task, seed: Seed, start: Start | None, limits: Limits, watch: Watch, starts: int = 1
) -> Fit:
    """Run a method from one start or several. Under a transformation ``vmap`` batches them."""

    def first_state(index: Count) -> Any:
        if start is None:
            return method.init(task, random_start(task, seed, index), np.False_)
        warm = start.given & (index == 0)
        return method.init(task, when(~warm, lambda: random_start(task, seed, index), start.estimate), warm)

    def collected(runs: list[Run]) -> Fit:
        fits = [fit_of(run, _shown(method, task, on_host(run.state)), limits.steps) for run in runs]
        return stacked(fits) if len(fits) > 1 else fits[0]

    def from_starts(indices: Any) -> Fit:
        return collected(run_to_end(method, task, list(map(first_state, indices)), limits, watch.keeping(collected)))

    indices = np.arange(starts, dtype=np.int32)
    return (
        from_starts(indices) if starts == 1 or concrete(task) else jax.vmap(lambda index: from_starts([index]))(indices)
    )


def fit_of(run: Run, answer: Answer, length: int) -> Fit:
    """Return a run as a fit, whose history repeats the last residual up to this length."""
    history = xp.where(np.arange(length) < run.steps, run.history[:length], take(run.history, run.steps - 1))
    return Fit(answer, run.steps, run.status, history)


def random_start(task: Task, seed: Seed, index: Count) -> Estimate:
    """Return a random object and the nominal masks, or random ones if there is neither a design nor a first guess."""
    seed, mask = branch(seed, index + 1), task.mask.nominal
    if not (task.mask.designed or task.object.smooth):
        mask = xp.where(task.mask.known, mask, mask * turns(uniform(branch(seed, 1), mask.shape, task.real)))
    return Estimate(_random_object(task, branch(seed, 0)), mask)


def _random_object(task: Task, seed: Seed) -> Object:
    """Return an allowed object that leans along the constraint's axis and carries the data's energy."""
    constraint = task.object.constraint
    noise = as_complex(*(2 * uniform(seed, (2, *task.bench.object_shape), task.real) - 1))
    # Frames that show no one object twice leave it a rough twin, which a flat start keeps away.
    alone = task.object.series or task.coupling.shows_mask_alone
    flat = task.bench.optics.images or task.mask.free_modulus or alone or not task.mask.designed
    scatter = 0 if task.object.smooth else _IMAGE_SCATTER if flat else _AXIS_SCATTER if constraint.axis else 1
    f = task.object.nearest(noise * scatter + (constraint.axis or int(flat)))
    if constraint.fixes_modulus:
        return f
    f = xp.where(task.inverse_illumination() > 0, f, 0)
    return scale(f, energy_scale(task, f))


def energy_scale(task: Task, f: Object) -> Scalar:
    """Return the factor that gives an object about the data's energy."""
    return ratio(task.norm, root(xp.abs(task.reading(Estimate(f, task.mask.nominal)).sum())))


def _shown(method: Method, task: Task, state: Any) -> Answer:
    answer = method.answer(task, state)
    x = method.finished(task, answer.estimate)
    if (is_open := task.half_turn_is_open) is not None:
        x = when(is_open & is_upside_down(x.object), functools.partial(_turned, task, x), x)
    return in_precision(answer._replace(estimate=x), task.real)


def _turned(task: Task, x: Estimate) -> Estimate:
    """Return the half-turned estimate, unless the constraint or the optics tell the two apart after all."""
    f = task.object.nearest(half_turned(x.object) * (task.object.constraint.axis or 1) ** 2)
    turned = Estimate(f, task.mask.clipped(half_turned(x.mask)))
    before, after = (task.residual(task.reading(one)) for one in (x, turned))
    return select(after < _SAME_FIT * before + _ROUNDING, turned, x)
