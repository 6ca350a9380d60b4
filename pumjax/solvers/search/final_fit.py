"""The joint method's last stage: a least-squares fit, in which the prior, the mask's law and the noise are tuned."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pumjax._core.arithmetic import norm, ratio, root
from pumjax._core.programs import program
from pumjax._core.shapes import Count, Flag, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.data import Data
from pumjax.model.laws.phase_law import Core, PhaseRule
from pumjax.model.misfit import fine_part
from pumjax.problem.task import Task
from pumjax.solvers.search.raar import Iterate, lift
from pumjax.solvers.search.tuning import TUNING


class Trials(NamedTuple):
    """The search for the prior's weight, which withheld pixels judge."""

    running: Flag
    in_force: Scalar
    best: Scalar
    lowest: Scalar
    """The misfit of the withheld pixels at the best weight."""


class FinalFit(NamedTuple):
    """What the final fit has found so far."""

    age: Count
    noise: Scalar
    """The standard deviation of the noise in a magnitude."""
    floor: Scalar | None
    """See `Counts`."""
    core: Core
    trials: Trials


def is_tuned(task: Task) -> bool:
    """Tell whether the final fit has anything to find but the object and masks."""
    return task.object.prior is not None or task.mask.phase.learns or task.noise.has_floor


def _tries_weights(task: Task) -> bool:
    return task.object.prior is not None and task.object.prior.weight is None


def _steps_per_weight(task: Task, limit: Count) -> Count | int:
    """Return how long to try each weight, in whole chunks and at most a third of the limit. 0 tries none."""
    if not _tries_weights(task):
        return 0
    return jnp.minimum(TUNING.steps_per_weight, limit // (30 * len(TUNING.prior_weights)) * 10)


def _trial_steps(task: Task, limit: Count) -> Count | int:
    return len(TUNING.prior_weights) * _steps_per_weight(task, limit)


def _annealing_steps(task: Task, limit: Count) -> Count:
    return jnp.minimum(TUNING.annealing_steps * (TUNING.learning_slowdown if task.mask.phase.learns else 1), limit // 4)


def reserved_steps(task: Task, limit: Count) -> Count | int:
    """Return the steps that the search must leave."""
    return _annealing_steps(task, limit) + _trial_steps(task, limit) if is_tuned(task) else 0


def waiting(task: Task) -> FinalFit:
    """Return the state during the search."""
    zero, no = jnp.zeros_like(task.norm), jnp.bool_(False)
    weight = zero + task.object.prior_weight
    trials = Trials(no, weight, weight, zero + jnp.inf)
    return FinalFit(jnp.int32(0), zero, task.noise.first_floor, Core(zero + jnp.pi, no), trials)


def fitted_data(task: Task, final: FinalFit) -> Data:
    """Return the data that a step fits."""
    data = task.noise.weighted(task.data, final.floor)
    return data.only(~(final.trials.running & _withheld(data))) if _tries_weights(task) else data


def _withheld(data: Data) -> np.ndarray:
    """A fixed pattern will do, since it owes nothing to the data."""
    return np.random.default_rng(0).random(data.target.shape) < TUNING.withheld_share


def beta(task: Task, final: FinalFit, limit: Count) -> Scalar:
    """Return RAAR's relaxation. It anneals once the weights have been tried, and faster if time is short."""
    age = (
        (final.age - _trial_steps(task, limit))
        * TUNING.annealing_steps
        // jnp.maximum(_annealing_steps(task, limit), 1)
    )
    noise = lax.stop_gradient(final.noise * task.readings.size**0.5 / task.norm)
    if is_tuned(task) or not task.model.detector.is_ideal:  # Their estimates need the iterate to stay near the fit.
        noise = jnp.ones_like(noise)
    first = jnp.clip(TUNING.damping_per_noise * noise, TUNING.least_final_damping, TUNING.most_final_damping)
    progress = jnp.clip((age // 10).astype(first.dtype) / (TUNING.annealing_steps // 10 - 1), 0, 1)
    annealed = 1 - first * (0.5 / first) ** jnp.where(final.trials.running, 1, progress)
    return jnp.where(final.trials.in_force > 0, TUNING.beta_with_prior, annealed)


def phase_rule(task: Task, final: FinalFit, beta: Scalar) -> PhaseRule:
    """Return the rule for the masks' phases."""
    odds = beta / (1 - beta)  # RAAR magnifies the data's pull this many times.
    return task.mask.phase.final_rule(final.core, odds * final.noise**2, TUNING.final_pull * jnp.sqrt(odds))


def without_drift(task: Task, x: Estimate) -> Estimate:
    """Return an estimate without the mean phase that a soft law lets a mask take on, which would count as error."""
    drift = task.mask.phase.mean_correction(task.mask.correction(x.mask), task.light_through_masks(x))
    return x._replace(mask=x.mask * jnp.conj(drift))


@program
def begin(task: Task, final: FinalFit, best: Estimate, limit: Count) -> tuple[Iterate, FinalFit]:
    """Start from the search's best fit."""
    x = lift(fitted_data(task, final), without_drift(task, best))
    floor = task.noise.fitted_floor(task.data, x.field)
    data, surplus = task.noise.weighted(task.data, floor), task.determinacy.surplus
    final = final._replace(noise=root(data.mean_square_misfit(x.field) / surplus), floor=floor)
    if not _tries_weights(task):
        return x, final
    # The strongest weight can throw a rough object out of its basin, and then all trials are poor. So they must
    # also beat what a fit without a prior is expected to leave in pixels that it has not seen.
    expected = final.noise * root(jnp.sum(_withheld(data) & data.measured, dtype=surplus.dtype) / surplus)
    lowest = jnp.where(task.needs_prior, jnp.inf, TUNING.withheld_chance * lax.stop_gradient(expected))
    running, trials = _steps_per_weight(task, limit) > 0, final.trials
    in_force, best_weight = (jnp.where(running, weight, trials.best) for weight in (TUNING.prior_weights[0], 0))
    return x, final._replace(trials=Trials(jnp.asarray(running), in_force, best_weight, lowest))


def after_chunk(task: Task, final: FinalFit, x: Estimate, elapsed: int, limit: Count) -> tuple[FinalFit, Flag]:
    """Take in the fit after ``elapsed`` more steps, and tell whether it is done."""
    core = task.mask.phase.learn(final.core, task.mask.correction(x.mask), task.light_through_masks(x))
    final = final._replace(age=final.age + elapsed, core=core)
    if _tries_weights(task):
        final = final._replace(trials=_next_trial(task, final, x, limit))
    return final, final.age >= _trial_steps(task, limit) + _annealing_steps(task, limit)


def _next_trial(task: Task, final: FinalFit, x: Estimate, limit: Count) -> Trials:
    data, trials = task.noise.weighted(task.data, final.floor), final.trials
    each, weights = jnp.maximum(_steps_per_weight(task, limit), 1), jnp.array(TUNING.prior_weights, task.norm.dtype)
    free = lax.stop_gradient(norm(jnp.where(_withheld(data), fine_part(task.bench, data.misfit_of(x)), 0)))
    better = trials.running & (final.age % each == 0) & (ratio(free, trials.lowest) <= 1)
    best, running = jnp.where(better, trials.in_force, trials.best), final.age < _trial_steps(task, limit)
    following = weights[jnp.minimum(final.age // each, len(weights) - 1)]
    return Trials(running, jnp.where(running, following, best), best, jnp.where(better, free, trials.lowest))
