"""The joint method's last stage: a least-squares fit, in which the prior, the mask's law and the noise are tuned."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pumjax.arithmetic import abs2, norm, ratio, root, unit
from pumjax.evidence.misfit import fine_part
from pumjax.priors import mask_law
from pumjax.problem import Problem
from pumjax.projections.data import Data, with_floor
from pumjax.solvers.method import Task
from pumjax.solvers.schedule import FINAL_STEPS, final_beta

# The prior's weights to try, strongest first: a strong one wipes out what the withheld pixels left in the
# fit, and any speckle that has grown to imitate stray light.
_WEIGHTS = (40.0, 8.0, 5.6, 4.0, 2.8, 2.0, 1.4, 0.9, 0.0)
USUAL_WEIGHT = 2.5  # For a solve too short to try them.
_STEPS_PER_WEIGHT = 20
_WITHHELD = 0.05  # More judges the weights better, but on less of the data.
_CHANCE = 1.15  # The misfit of a few hundred withheld pixels may exceed its expectation by this factor.
_SOFT_SLOWDOWN = 2  # A soft law anneals this many times slower, since its spread must settle too.
_LEAST_SURPLUS = 0.2  # Of measured pixels over unknowns, in estimating the noise from the misfit.


class FinalState(NamedTuple):
    """What the final fit has found so far."""

    age: Array
    """Its steps, or −1 before it begins."""
    noise: Array
    """The standard deviation of the noise in a magnitude."""
    floor: Array
    """See `Counts`."""
    core: mask_law.Core
    weight: Array
    """The prior's best weight."""
    trial: Array
    """The weight in force."""
    withholding: Array
    lowest: Array
    """The misfit of the withheld pixels at the best weight."""
    beta: Array


def is_tuned(problem: Problem) -> bool:
    """Tell whether the final fit has anything to find but the object and masks."""
    return any(part is not None for part in (problem.prior, problem.soft, problem.counts))


def steps_per_weight(problem: Problem, limit: int) -> int:
    """Return how long to try each weight, in a solve of at most ``limit`` steps. 0 means that none is tried."""
    if problem.prior is None or problem.prior.weight is not None:
        return 0
    return min(_STEPS_PER_WEIGHT, limit // 3 // len(_WEIGHTS) // 10 * 10)


def _annealing_steps(problem: Problem) -> int:
    return FINAL_STEPS * (1 if problem.soft is None else _SOFT_SLOWDOWN)


def _with_beta(task: Task, state: FinalState, limit: int) -> FinalState:
    """Anneal once the weights have been tried, and faster if the limit leaves little time."""
    problem = task.problem
    steps = max(min(_annealing_steps(problem), limit // 4), 1)
    age = (state.age - len(_WEIGHTS) * steps_per_weight(problem, limit)) * FINAL_STEPS // steps
    noise = lax.stop_gradient(state.noise * task.data.target.size**0.5 / task.norm)
    if is_tuned(problem) or task.data.detector is not None:  # Their estimates need the iterate to stay near the fit.
        noise = jnp.ones_like(noise)
    return state._replace(beta=final_beta(jnp.where(state.withholding, FINAL_STEPS, age), state.trial, noise))


def reserve(problem: Problem, limit: int) -> int:
    """Return the steps that the search must leave."""
    return is_tuned(problem) * min(_annealing_steps(problem), limit // 4) + len(_WEIGHTS) * steps_per_weight(
        problem, limit
    )


def waiting(task: Task) -> FinalState:
    """Return the state during the search."""
    problem, zero = task.problem, jnp.zeros_like(task.norm)
    given = None if problem.prior is None else problem.prior.weight
    weight = zero if problem.prior is None else zero + (USUAL_WEIGHT if given is None else given)
    floor = zero if problem.counts is None else problem.counts.first_floor
    return FinalState(
        jnp.int32(-1),
        zero,
        floor,
        mask_law.Core(zero + jnp.pi, jnp.bool_(False)),
        weight,
        weight,
        jnp.bool_(False),
        zero + jnp.inf,
        zero,
    )


def fitted_data(task: Task, state: FinalState) -> Data:
    """Return the data that a step fits."""
    data = with_floor(task.problem, task.data, state.floor)
    if task.problem.prior is None:
        return data
    return data._replace(target=jnp.where(state.withholding & _withheld(data), -1, data.target))


def _withheld(data: Data) -> np.ndarray:
    """A fixed pattern will do, since it owes nothing to the data. A constant costs a step nothing."""
    return np.random.default_rng(0).random(data.target.shape) < _WITHHELD


def begin(task: Task, state: FinalState, field: Array, limit: int) -> FinalState:
    """Start from a fit that gives this field."""
    problem, data = task.problem, task.data
    if problem.counts is not None:
        measured = data.target**2 - data.propagator.arrange(problem.counts.below_zero) ** 2
        floor = problem.counts.fitted_floor(*lax.stop_gradient((measured, data.power(field))), data.target >= 0)
        state = state._replace(floor=floor)
    surplus = jnp.maximum(1 - task.limits.freedom, _LEAST_SURPLUS)
    noise = root(with_floor(problem, data, state.floor).mean_square_misfit(field) / surplus)
    tuning = steps_per_weight(problem, limit) > 0
    trial = jnp.full_like(state.trial, _WEIGHTS[0]) if tuning else state.weight
    state = state._replace(age=jnp.int32(0), noise=noise, trial=trial, withholding=jnp.bool_(tuning))
    if tuning:
        # The strongest weight can throw a rough object out of its basin, and then all trials are poor. So they must
        # also beat what a fit without a prior is expected to leave in pixels that it has not seen.
        expected = noise * root(jnp.sum(_withheld(data) & (data.target >= 0), dtype=noise.dtype) / surplus)
        lowest = jnp.where(task.limits.needs_prior, jnp.inf, _CHANCE * lax.stop_gradient(expected))
        state = state._replace(weight=jnp.zeros_like(noise), lowest=lowest)
    return _with_beta(task, state, limit)


def advance(task: Task, state: FinalState, f: Array, mask: Array, elapsed: int, limit: int) -> tuple[FinalState, Array]:
    """Take in the fit after ``elapsed`` more steps, and tell whether it is done."""
    problem, age = task.problem, state.age + elapsed
    state = state._replace(age=age)
    if problem.soft is not None:
        light = jnp.where(problem.soft, abs2(mask) * problem.light_on_masks(f), 0)
        state = state._replace(core=mask_law.fit_core(unit(mask * problem.mask.conj()), light, state.core))
    each = steps_per_weight(problem, limit)
    if each:
        data = with_floor(problem, task.data, state.floor)
        free = norm(jnp.where(_withheld(data), fine_part(problem, data.misfit(data.field(mask, f))), 0))
        better = state.withholding & (age % each == 0) & (ratio(free, state.lowest) <= 1)
        weight, withholding = jnp.where(better, state.trial, state.weight), age < each * len(_WEIGHTS)
        following = jnp.array(_WEIGHTS, weight.dtype)[jnp.minimum(age // each, len(_WEIGHTS) - 1)]
        state = state._replace(
            weight=weight,
            trial=jnp.where(withholding, following, weight),
            withholding=withholding,
            lowest=jnp.where(better, lax.stop_gradient(free), state.lowest),
        )
    return _with_beta(task, state, limit), age - each * len(_WEIGHTS) >= min(_annealing_steps(problem), limit // 4)
