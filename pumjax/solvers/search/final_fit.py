"""The joint method's last stage: a least-squares fit, in which the prior, the mask's law and the noise are tuned."""

import functools
from typing import NamedTuple

import numpy as np

from pumjax._core.arithmetic import norm, ratio, root
from pumjax._core.arrays import select, stop_gradient, take, xp
from pumjax._core.control import when
from pumjax._core.shapes import Count, Flag, Readings, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.laws.phase_law import Core, PhaseRule
from pumjax.model.misfit import fine_part
from pumjax.problem.task import Task
from pumjax.solvers.search.raar import Weighting, first_weighting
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
    weighting: Weighting
    core: Core
    trials: Trials


def is_tuned(task: Task) -> bool:
    """Tell whether the final fit has anything to find but the object and masks."""
    return task.object.prior is not None or task.mask.phase.learns or task.noise.has_floor


def _tries_weights(task: Task) -> bool:
    return first_weighting(task).withheld is not None


def _steps_per_weight(task: Task, limit: Count) -> Count | int:
    """Return how long to try each weight, in whole chunks and at most a third of the limit. 0 tries none."""
    if not _tries_weights(task):
        return 0
    return xp.minimum(TUNING.steps_per_weight, limit // (30 * len(TUNING.prior_weights)) * 10)


def _trial_steps(task: Task, limit: Count) -> Count | int:
    return len(TUNING.prior_weights) * _steps_per_weight(task, limit)


def _is_careful(task: Task) -> bool:
    """Tell whether estimates other than the object and masks need the iterate to stay near the fit."""
    return is_tuned(task) or not task.model.detector.is_ideal


def _annealing_steps(task: Task, limit: Count) -> Count:
    steps = TUNING.slow_annealing_steps if _is_careful(task) or task.coupling.shares_mask else TUNING.annealing_steps
    return xp.minimum(steps * (TUNING.learning_slowdown if task.mask.phase.learns else 1), limit // 4)


def reserved_steps(task: Task, limit: Count) -> Count | int:
    """Return the steps that the search must leave."""
    return xp.maximum(_annealing_steps(task, limit), 10) + _trial_steps(task, limit) if is_tuned(task) else 0


def waiting(task: Task) -> FinalFit:
    """Return the state during the search."""
    zero, no = task.real.type(0), np.False_
    weight = zero + task.object.prior_weight
    trials = Trials(no, weight, weight, zero + np.inf)
    return FinalFit(np.int32(0), zero, first_weighting(task), Core(zero + np.pi, no), trials)


def beta(task: Task, final: FinalFit, limit: Count) -> Scalar:
    """Return RAAR's relaxation. It anneals once the weights have been tried, and faster if time is short."""
    noise = 1 if _is_careful(task) else stop_gradient(final.noise * task.data.target.size**0.5 / task.norm)
    first = xp.clip(TUNING.damping_per_noise * noise, TUNING.least_final_damping, TUNING.most_final_damping)
    chunks, done = _annealing_steps(task, limit) // 10, (final.age - _trial_steps(task, limit)) // 10
    progress = xp.clip(done / xp.maximum(chunks - 1, 1), 0, 1)
    annealed = 1 - first * (0.5 / first) ** xp.where(final.trials.running, 1, progress)
    return xp.where(final.trials.in_force > 0, TUNING.beta_with_prior, annealed)


def phase_rule(task: Task, final: FinalFit, beta: Scalar) -> PhaseRule:
    """Return the rule for the masks' phases."""
    odds = beta / (1 - beta)  # RAAR magnifies the data's pull this many times.
    return task.mask.phase.final_rule(final.core, odds * final.noise**2, TUNING.final_pull * xp.sqrt(odds))


def without_drift(task: Task, x: Estimate) -> Estimate:
    """Return an estimate without the mean phase that a soft law lets a mask take on, which would count as error."""
    drift = task.mask.phase.mean_correction(task.mask.correction(x.mask), task.light_through_masks(x))
    return x._replace(mask=x.mask * xp.conj(xp.asarray(drift, x.mask.dtype)))


def begin(task: Task, final: FinalFit, reading: Readings, limit: Count) -> FinalFit:
    """Start from the search's best fit, which gives this reading."""
    weighting = final.weighting._replace(floor=task.noise.fitted_floor(task.data, reading))
    data, surplus = task.noise.weighted(task.data, weighting.floor), task.determinacy.surplus
    final = final._replace(noise=root(data.mean_square_misfit(reading) / surplus), weighting=weighting)
    if not _tries_weights(task):
        return final
    # The strongest weight can throw a rough object out of its basin, and then all trials are poor. So they must
    # also beat what a fit without a prior is expected to leave in pixels that it has not seen.
    expected = final.noise * root(TUNING.withheld_share * xp.sum(data.measured, dtype=task.real) / surplus)
    lowest = xp.where(task.needs_prior, np.inf, TUNING.withheld_chance * stop_gradient(expected))
    running, trials = _steps_per_weight(task, limit) > 0, final.trials
    in_force, best = (xp.where(running, weight, trials.best) for weight in (TUNING.prior_weights[0], 0))
    return _with_trials(final, Trials(running, in_force, best, lowest))


def _with_trials(final: FinalFit, trials: Trials) -> FinalFit:
    share = xp.asarray(trials.running, final.noise.dtype) * TUNING.withheld_share
    return final._replace(trials=trials, weighting=final.weighting._replace(withheld=share))


def after_chunk(task: Task, final: FinalFit, x: Estimate, elapsed: int, limit: Count) -> tuple[FinalFit, Flag]:
    """Take in the fit after ``elapsed`` more steps, and tell whether it is done."""
    final = final._replace(age=final.age + elapsed)
    if task.mask.phase.learns:
        final = final._replace(
            core=task.mask.phase.learn(final.core, task.mask.correction(x.mask), task.light_through_masks(x))
        )
    if _tries_weights(task):
        ends = final.trials.running & (final.age % xp.maximum(_steps_per_weight(task, limit), 1) == 0)
        final = when(ends, functools.partial(_next_trial, task, final, x, limit), final)
    return final, final.age >= _trial_steps(task, limit) + _annealing_steps(task, limit)


def _next_trial(task: Task, final: FinalFit, x: Estimate, limit: Count) -> FinalFit:
    data, trials, weights = task.noise.weighted(task.data, final.weighting.floor), final.trials, TUNING.prior_weights
    misfit = fine_part(task.bench, data.misfit(task.reading(x)))
    free = stop_gradient(norm(xp.where(final.weighting.marks(data), misfit, 0)))
    best, lowest = select(ratio(free, trials.lowest) <= 1, (trials.in_force, free), (trials.best, trials.lowest))
    tried = final.age // xp.maximum(_steps_per_weight(task, limit), 1)
    following, running = take(np.array(weights, task.real), xp.minimum(tried, len(weights) - 1)), tried < len(weights)
    return _with_trials(final, Trials(running, xp.where(running, following, best), best, lowest))
