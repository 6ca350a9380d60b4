"""`error_map`: the standard deviation of each pixel of a result."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from pumjax._core import checks
from pumjax._core.arithmetic import abs2, dot, norm, ratio, root
from pumjax._core.arrays import added_at, on_host, xp
from pumjax._core.control import repeat
from pumjax._core.host import host_work
from pumjax._core.random import Seed, branch, seed_of
from pumjax._core.shapes import Flag, OnObject, Scalar
from pumjax.evidence.error import error_like, fisher_of, fitted_numbers
from pumjax.evidence.fisher import MOST_STEPS
from pumjax.evidence.judging import lit_of, mask_spread
from pumjax.evidence.pixels import on_bench_of
from pumjax.evidence.result import Result
from pumjax.large.series import batch_size, is_long
from pumjax.large.tiles import is_large, part_of, tiles_of
from pumjax.microscope.tiles import windows_of
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.optics.microscope import Microscope
from pumjax.problem.iterates import stack_mask
from pumjax.problem.record import Problem
from pumjax.problem.task import Task, prepare
from pumjax.solvers.fit import Answer

_HELD = 1e-6  # Of a mask's errors over π. Rounding leaves less.


@host_work()
def error_map(problem: Problem, result: Result, *, draws: int = 100, key: PRNGKeyArray | None = None) -> Array:
    """Return the standard deviation of each pixel of ``result.object``, in its units. It is infinite where no light is.

    Noise as large as the misfit is fitted again and again in the linear model, with the masks' errors and the numbers
    that `calibrate` found. The map is scaled to ``result.error_estimate``. Like that, it assumes the right basin.

    Args:
        problem: The one that was solved.
        result: Of `solve` or `calibrate`. To have pictures and files show the map, store it in the result:
            ``dataclasses.replace(result, error_map=...)``.
        draws: Of the noise. The map scatters by ``1/sqrt(2·draws)``, and each draw costs 20 to 100 steps of a solve.
        key: By default ``jax.random.key(0)``.
    """
    checks.instance("problem", problem, Problem, "Problem.from_intensities(y, mask, origin='center')")
    checks.instance("result", result, Result, "solve(problem)")
    checks.shaped("result.object", result.object, problem.object_shape)
    checks.count("draws", draws)
    if result.refocused is not None:
        raise ValueError(
            "This result was refocused, and the map lies in the plane of the fit. Pass the solve's result."
        )
    if problem.speckle:
        if result.phase_error is None:
            raise ValueError("A speckle fit's errors come with its verdict. Solve again without judge=False.")
        return jax.device_put(xp.where(result.lit, abs(result.object) * result.phase_error, np.inf))
    seed, problem = seed_of(key), on_bench_of(problem, result)
    problem, result = on_host((problem, result))
    mask = stack_mask(problem.mask, result.mask)
    information = xp.zeros_like(result.object.real)
    # After update_mask=False the masks have no error at all.
    was_fitted = np.True_ if result.mask_spread is None or problem.free_modulus else result.mask_spread > _HELD
    for piece, window in _pieces(problem):
        task, x = prepare(piece, was_fitted), Estimate(result.object[window], mask)
        fitted = fitted_numbers(task, result.uncertainty) if piece is problem else {}
        information = added_at(information, window, _information(task, x, result.prior_weight, fitted, seed, draws))
    lit = information > 0 if result.lit is None else result.lit
    errors = root(ratio(xp.ones_like(information), information))
    # A pixel on a large scan's rim may be lit by all tiles together, and by none alone.
    errors = xp.where(lit, xp.where(information > 0, errors, errors.max()), 0)
    if result.error_estimate is not None:
        errors *= ratio(result.error_estimate * norm(xp.where(lit, result.object, 0)), norm(errors))
    return jax.device_put(xp.where(lit, errors, np.inf))


def _pieces(problem: Problem) -> Iterator[tuple[Problem, Any]]:
    """Yield problems that fit the memory, each with its place in the object."""
    if isinstance(problem.optics, Microscope) and len(windows := windows_of(problem)) > 1:
        raise ValueError(
            f"These frames went in {len(windows)} tiles, whose pupils the result lacks. Solve a region of them."
        )
    if is_large(problem):
        yield from ((part_of(problem, tile), tile.window) for tile in tiles_of(problem))
    elif is_long(problem):
        frames = np.arange(problem.frames_with_object)
        yield from (
            (problem.of_frames(some), some) for some in np.array_split(frames, len(frames) // batch_size(problem))
        )
    else:
        yield problem, ...


def _information(
    task: Task, x: Estimate, prior_weight: Scalar | None, fitted: dict[str, Flag], seed: Seed, draws: int
) -> OnObject:
    """Return one over each pixel's variance, which adds up where pieces overlap."""
    x = task.from_caller(x)
    reading, f = task.reading(x), x.object
    answer = Answer(x, floor=task.noise.fitted_floor(task.data, reading), prior_weight=prior_weight)
    misfit = task.noise.weighted(task.data, answer.floor).misfit(reading)
    fisher = fisher_of(task, answer, misfit, mask_spread(task, x), lit_of(task, x.mask), fitted)

    def add(state: tuple[OnObject, Seed]) -> tuple[OnObject, Seed]:
        error = error_like(task, fisher, misfit, state[1], MOST_STEPS)[0]
        # Where the modulus goes to the masks, only the error of the phase stays in the object.
        square = ratio(dot(error, 1j * f), abs2(f)) ** 2 if task.modulus_to_mask else abs2(error) * task.units.object**2
        return state[0] + square, branch(state[1], draws)

    total = repeat(draws, add, (xp.zeros_like(f.real), seed))[0]
    return ratio(xp.full_like(total, draws), total)
