"""The derivative of a converged answer, by the implicit function theorem.

The final fit's step T leaves the answer z as it is: ``z = T(z, task)``. So ``(I − ∂T/∂z)·dz = ∂T/∂task·dtask``, and one
linear solve gives the derivative. T holds the bound, the constraint and the prior just as the fit does. So a pixel on
its bound moves with that bound, and a denoiser needs no energy.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from pumjax._core.arithmetic import as_complex, root
from pumjax._core.arrays import concrete, in_precision, stop_gradient
from pumjax._core.control import repeat, same_types
from pumjax._core.shapes import Field, Vector
from pumjax.model.couplings.coupling import Allowed, Estimate
from pumjax.model.laws.phase_law import Core
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Fit
from pumjax.solvers.search import final_fit, raar
from pumjax.solvers.search.raar import Iterate, Settings, Weighting, raar_weights
from pumjax.solvers.search.tuning import TUNING

_SETTLING_STEPS = 60  # They bring the iterate from an answer to its fixed point.
_LINEAR_STEPS, _MOMENTUM = 80, 0.85  # They go as far as 500 plain steps. More momentum can ring under a prior.
_MOST_GAIN = (
    3  # Of a projection, in the derivative. Where a field is far dimmer than its data, its phase never settles.
)
_LEARNING_STEPS = 5  # They find a soft law's spread from an answer.


def with_gradient(task: Task, fit: Fit) -> Fit:
    """Return a fit that was found under ``stop_gradient``, with the derivative of its estimate by the task."""
    if concrete(task):
        return fit
    attach = functools.partial(_converged, task)
    return fit._replace(
        answer=fit.answer._replace(estimate=(jax.vmap(attach) if np.ndim(fit.steps) else attach)(fit.answer))
    )


def without_gradient(reason: str, given: Any, result: Any) -> Any:
    """Return a result that refuses, for this reason, to be differentiated by what was given."""

    @jax.custom_jvp
    def refusing(given: Any, result: Any) -> Any:
        return result

    @refusing.defjvp
    def refuse(*_: Any) -> Any:
        raise ValueError(
            f"This solve has no gradient, since {reason}. Give steps= to differentiate a fixed number of steps."
        )

    return result if concrete(given) else refusing(given, result)


@jax.custom_jvp
def _converged(task: Task, answer: Answer) -> Estimate:
    return answer.estimate


@_converged.defjvp
def _derivative(primals: tuple[Task, Answer], tangents: tuple[Task, Answer]) -> tuple[Estimate, Estimate]:
    task, answer = primals
    first = raar.lift(task, Weighting(answer.floor), answer.estimate), jax.tree.map(jnp.asarray, answer.estimate)
    settled = stop_gradient(
        repeat(_SETTLING_STEPS, functools.partial(_step, *stop_gradient(primals)), stop_gradient(first))
    )
    point, unravel = ravel_pytree(_in_parts(settled))

    def state_of(vector: jax.Array) -> tuple[Iterate, Estimate]:
        return jax.tree.map(lambda like, x: as_complex(*x) if jnp.iscomplexobj(like) else x, settled, unravel(vector))

    def stepped(task: Task, vector: jax.Array) -> jax.Array:
        return ravel_pytree(_in_parts(_step(task, answer, state_of(vector), settled[0].field)))[0]

    def shown(task: Task, vector: jax.Array) -> Estimate:
        x, coupling = state_of(vector)[1], task.coupling
        return coupling.fix_ramp(coupling.fix_gauge(x, task.mask, task.object), task.mask, task.object)

    push = jax.jvp(lambda task: stepped(task, point), (task,), tangents[:1])[1]
    along = jax.linearize(functools.partial(stepped, stop_gradient(task)), point)[1]
    change = jax.lax.custom_linear_solve(lambda v: v - along(v), push, _solved, _solved)
    return answer.estimate, jax.jvp(shown, (task, point), (tangents[0], change))[1]


def _solved(matrix: Callable[[Vector], Vector], right: Vector) -> Vector:
    """Solve by the fit's own iteration, with momentum. Krylov methods stall or blow up, since T is far from normal."""

    def step(state: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        ahead = state[0] + _MOMENTUM * (state[0] - state[1])
        return ahead + right - matrix(ahead), state[0]

    return repeat(_LINEAR_STEPS, step, (right, 0 * right))[0]


def _in_parts(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x, tree)


def _step(
    task: Task, answer: Answer, state: tuple[Iterate, Estimate], around: Field | None = None
) -> tuple[Iterate, Estimate]:
    """Take a step as the final fit ends. The noise is that of the fit without the prior, which is least at that fit."""
    weighting, plain = Weighting(answer.floor), answer.unregularised or answer.estimate
    data, phase = weighting.data(task), task.mask.phase
    noise = root(data.mean_square_misfit(task.reading(plain)) / task.determinacy.surplus)
    core, seen = (
        Core(task.real.type(np.pi), np.False_),
        stop_gradient((task.mask.correction(plain.mask), task.light_through_masks(plain))),
    )
    for _ in range(_LEARNING_STEPS * phase.learns):
        core = phase.learn(core, *seen)
    weight = 0 if answer.prior_weight is None else answer.prior_weight
    if task.object.prior is not None and task.object.prior.weight is not None:
        weight = task.object.prior.weight
    beta = jnp.where(weight > 0, TUNING.beta_with_prior, 0.5)
    rule = final_fit.phase_rule(task, final_fit.waiting(task)._replace(noise=noise, core=core), beta)
    settings = Settings(weighting, raar_weights(beta), rule, None, weight * noise * root(task.unit_variance()))
    if around is not None:
        most = _MOST_GAIN * root(data.read(around) + (0 if data.floor is None else data.floor))
        data = data._replace(target=data.target * stop_gradient(jnp.where(data.target > most, most / data.target, 1)))
    allowed = Allowed(task.object, task.mask, rule, state[0].misfit, task.needs_prior)
    return same_types(raar.step(data, allowed, *state, in_precision(settings, task.real))[:2], state)
