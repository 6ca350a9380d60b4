"""`error_map`: the standard deviation of each pixel of a result."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from pumjax._core import checks
from pumjax._core.arithmetic import abs2, norm, ratio, root
from pumjax._core.programs import static_program
from pumjax._core.shapes import OnObject, Scalar
from pumjax.evidence.error import error_like, point_of, spreads_of
from pumjax.evidence.fisher import MOST_STEPS
from pumjax.evidence.judging import lit_of, mask_spread
from pumjax.evidence.result import Result
from pumjax.large.series import batch_size, is_long
from pumjax.large.tiles import is_large, part_of, tiles_of
from pumjax.model.couplings.coupling import Estimate
from pumjax.problem.record import Problem, stack_mask
from pumjax.problem.task import Prepared, prepare
from pumjax.solvers.fit import Answer

_HELD = 1e-6  # Of a mask's errors over π. Rounding leaves less.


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
    key, mask = checks.key(key), stack_mask(problem, result.mask)
    problem = problem if result.instrument is None else problem.with_instrument(result.instrument)
    information = jnp.zeros(problem.object_shape, mask.real.dtype)
    # After update_mask=False the masks have no error at all.
    was_fitted = np.True_ if result.mask_spread is None or problem.free_modulus else result.mask_spread > _HELD
    for piece, window in _pieces(problem):
        prepared, x = prepare(piece, key, None, was_fitted), Estimate(result.object[window], mask)
        numbers = spreads_of(prepared, result.uncertainty) if piece is problem else {}
        information = information.at[window].add(_information(draws, prepared, x, result.prior_weight, numbers, key))
    lit = information > 0 if result.lit is None else result.lit
    errors = root(ratio(jnp.ones_like(information), information))
    # A pixel on a large scan's rim may be lit by all tiles together, and by none alone.
    errors = jnp.where(lit, jnp.where(information > 0, errors, errors.max()), 0)
    if result.error_estimate is not None:
        errors *= ratio(result.error_estimate * norm(jnp.where(lit, result.object, 0)), norm(errors))
    return jnp.where(lit, errors, jnp.inf)


def _pieces(problem: Problem) -> Iterator[tuple[Problem, Any]]:
    """Yield problems that fit the memory, each with its place in the object."""
    if is_large(problem):
        yield from ((part_of(problem, tile), tile.window) for tile in tiles_of(problem))
    elif is_long(problem):
        frames = np.arange(problem.frames_with_object)
        yield from (
            (problem.of_frames(some), some) for some in np.array_split(frames, len(frames) // batch_size(problem))
        )
    else:
        yield problem, ...


@static_program(0)
def _information(
    draws: int,
    prepared: Prepared,
    x: Estimate,
    prior_weight: Scalar | None,
    numbers: dict[str, Array],
    key: PRNGKeyArray,
) -> OnObject:
    """Return one over each pixel's variance, which adds up where pieces overlap."""
    task, units, _ = prepared
    x = units.to_task(x, task)
    field = task.data.field(x)
    answer = Answer(x, floor=task.noise.fitted_floor(task.data, field), prior_weight=prior_weight)
    misfit = task.noise.weighted(task.data, answer.floor).misfit(field)
    point = point_of(task, answer, misfit, mask_spread(task, x), lit_of(task, x.mask), numbers)
    _, in_result = jax.linearize(lambda f: units.to_caller(x._replace(object=f), task).object, x.object)

    def add(total: OnObject, key: PRNGKeyArray) -> tuple[OnObject, None]:
        return total + abs2(in_result(error_like(task, point, misfit, key, MOST_STEPS)[0])), None

    total = lax.scan(add, jnp.zeros_like(x.object.real), jax.random.split(key, draws))[0]
    return ratio(jnp.full_like(total, draws), total)
