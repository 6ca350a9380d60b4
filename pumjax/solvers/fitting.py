"""From a task to a fit: choose the starts, run the loop, and collect the answer."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from pumjax._core.arithmetic import norm, phasor, ratio, scale
from pumjax._core.programs import on_host, program, static_program, when
from pumjax._core.shapes import Count, Object, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.laws.smoothness import fill_dim
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Fit
from pumjax.solvers.loop import Loop, Run, Watch, compiled_for_starts, each_start, new_run, run_to_end
from pumjax.solvers.method import Method

_AXIS_SCATTER = 0.6  # Of a random start around its constraint's axis. Less makes starts alike, more loses the axis.
_IMAGE_SCATTER = 0.01  # The same around a flat object. What a hologram barely measures keeps its starting value.
_LEAST_CANCELLED = 1e-5  # A mask that loses less of its light than this lies on the object's grid.


class Start(NamedTuple):
    """Where the first start begins."""

    estimate: Estimate
    """Allowed by the task."""
    given: ArrayLike = np.True_
    """False draws a random one after all."""


class Limits(NamedTuple):
    """When a run ends, besides by its method's own rules."""

    steps: int
    tol: ArrayLike = 0.0
    fixed: bool = False
    """Take exactly that many steps, in a form that has a reverse mode."""
    fewer: Count | None = None
    """Takes the place of ``steps``, and may be traced."""


def fit(
    method: Method,
    task: Task,
    key: PRNGKeyArray,
    start: Start | None,
    limits: Limits,
    starts: int = 1,
    watch: Watch | None = None,
) -> Fit:
    """Run a method from one start or several."""
    indices = np.arange(starts, dtype=np.int32) if starts > 1 else np.int32(0)
    state = each_start(_first_state, starts, (method, task, key, start), indices)
    return fit_from(method, task, state, limits, starts, watch)


def fit_from(
    method: Method, task: Task, state: object, limits: Limits, starts: int = 1, watch: Watch | None = None
) -> Fit:
    """Run a method from a state of its own."""
    run = run_from(method, task, state, limits, starts, watch)
    answer = compiled_for_starts(_answer, starts, (method, task), run.state)
    found = Fit(answer, run.steps, run.status, _history(limits.steps, run.history, run.steps))
    if (share := task.mask.cancelled_share) is None:
        return found
    filled = functools.partial(compiled_for_starts, _with_dim_pixels_filled, starts, (task,), found)
    return when(on_host(share) > _LEAST_CANCELLED, filled, found)


def run_from(
    method: Method, task: Task, state: object, limits: Limits, starts: int = 1, watch: Watch | None = None
) -> Run:
    """Like `fit_from`, but return the run as it ended."""
    # One type for each value, however it was written, and one length of history: then none causes a new compilation.
    tol = on_host(limits.tol).astype(task.norm.dtype)  # type: ignore[union-attr]
    loop = Loop(method, task, tol, np.int32(limits.steps) if limits.fewer is None else limits.fewer)  # type: ignore[arg-type]
    if limits.fixed:
        return compiled_for_starts(Loop.advance_reversibly, starts, (loop,), new_run(state, limits.steps, loop, starts))
    return run_to_end(loop, new_run(state, max(limits.steps, method.budget), loop, starts), watch)


def _first_state(method: Method, task: Task, key: PRNGKeyArray, start: Start | None, index: Count) -> object:
    def drawn() -> Estimate:
        return random_start(task, key, index)

    if start is None:
        return method.init(task, drawn(), np.False_)
    warm = on_host(start.given) & (index == 0)
    return method.init(task, when(~warm, drawn, start.estimate), warm)


@program
def random_start(task: Task, key: PRNGKeyArray, index: Count) -> Estimate:
    """Return a random object and the nominal masks, or random ones if they have no design."""
    key, mask = jax.random.fold_in(key, index + 1), task.mask.nominal
    if task.needs_search and not task.mask.designed:
        phases = jax.random.uniform(jax.random.fold_in(key, 0), mask.shape, task.norm.dtype, -np.pi, np.pi)
        mask = when(~task.mask.known, lambda: task.mask.nominal * phasor(phases), mask)
    return Estimate(_random_object(task, key), mask)


def _random_object(task: Task, key: PRNGKeyArray) -> Object:
    """Return an allowed object that leans along the constraint's axis and carries the data's energy."""
    constraint = task.object.constraint
    axis = constraint.axis
    parts = 1 if axis == 1 and constraint.rays else 2  # Random numbers are slow, and a real object needs half.
    noise = jax.random.uniform(key, (parts, *task.bench.object_shape), task.norm.dtype, -1, 1)
    # Frames that show no one object twice leave it a rough twin, which a flat start keeps away.
    alone = task.object.series or task.coupling.shows_mask_alone
    flat = task.bench.optics.images or task.mask.free_modulus or alone or not task.mask.designed
    scatter = 0 if task.object.smooth else _IMAGE_SCATTER if flat else _AXIS_SCATTER if axis else 1
    f = task.object.nearest(lax.complex(noise[0], noise[-1]) * scatter + (axis or int(flat)))
    if constraint.fixes_modulus:
        return f
    f = jnp.where(task.inverse_illumination() > 0, f, 0)
    return scale(f, energy_scale(task, f))


def energy_scale(task: Task, f: Object) -> Scalar:
    """Return the factor that gives an object the data's energy."""
    waves, propagator = task.coupling.waves(Estimate(f, task.mask.nominal)), task.model.propagator
    return ratio(task.norm, norm(waves if propagator.unitary else propagator.forward(waves)))


def _answer(method: Method, task: Task, state: object) -> Answer:
    answer = method.answer(task, state)
    return answer._replace(estimate=method.finished(task, answer.estimate))


@static_program(0)
def _history(length: int, residuals: Float[Array, "*start room"], steps: Count) -> Float[Array, "*start step"]:
    """Return the residual of each step, with the last one repeated up to this length."""
    index = jnp.broadcast_to(jnp.arange(length), (*steps.shape, length))
    return jnp.take_along_axis(residuals, jnp.minimum(index, steps[..., None] - 1), axis=-1)


def _with_dim_pixels_filled(task: Task, found: Fit) -> Fit:
    x = found.answer.estimate
    # A magnitude shows half of a change of the field, and the fit has taken up part of the noise.
    variance = 2 * task.data.mean_square_misfit(task.data.field(x)) / task.determinacy.surplus**2
    light = task.coupling.light_on_object(x.mask)
    f = task.object.nearest(task.object.each(functools.partial(fill_dim, variance=variance), x.object, light))
    return found._replace(answer=found.answer._replace(estimate=Estimate(f, x.mask)))
