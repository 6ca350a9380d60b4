"""`calibrate`: fit the instrument with the object and the masks, then solve on it and judge that fit."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from pumjax._core import checks
from pumjax._core.programs import on_host, static_program
from pumjax.evidence.error import spreads_of
from pumjax.evidence.judging import result_of
from pumjax.evidence.result import Result
from pumjax.large.passes import Options
from pumjax.large.scan import solve_in_tiles
from pumjax.large.series import is_long, solve_in_batches
from pumjax.large.tiles import is_large
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.instrument import Instrument
from pumjax.problem.memory import check_memory
from pumjax.problem.record import Problem
from pumjax.solvers.calibration.choice import choose
from pumjax.solvers.calibration.procedure import Calibrated, run_calibration
from pumjax.solvers.fitting import Limits
from pumjax.solvers.loop import Watch
from pumjax.solvers.passes import Batches
from pumjax.solving import as_start, smooth_start, solve, with_bench


def calibrate(
    problem: Problem,
    *,
    fit: Sequence[str] | None = None,
    key: PRNGKeyArray | None = None,
    holdout: float = 0.03,
    rounds: int | None = None,
    start: Any = None,
    callback: Callable[[int, float], bool | None] | None = None,
    devices: Sequence[Any] | None = None,
    judge: bool = True,
) -> Result:
    """Recover the object and the masks, and fit the instrument too. This works under ``jit`` and ``vmap``.

    Args:
        problem: The data, and what is known. The fit starts from its instrument, if it has one.
        fit: The names of the `Instrument`'s numbers to fit. By default all that apply and can be told apart.
        key: Draws the start and the withheld pixels. By default ``jax.random.key(0)``.
        holdout: The share of detector pixels that judge the numbers instead of fitting them.
        rounds: Take this many rounds of search and descent. By default it goes on while they gain. One more may
            follow, to check the masks' numbers.
        start: See `solve`.
        callback: Called on the host with the round and the residual. Returning True ends the calibration with
            the state reached. It cannot be used under a transformation.
        devices, judge: See `solve`.
    """
    checks.instance("problem", problem, Problem, "Problem.from_intensities(y, mask, origin='center')")
    if problem.constraint.relaxed != problem.constraint:
        raise ValueError("calibrate needs the masks' modulus. Calibrate with Unconstrained(), then pass instrument=.")
    checks.between("holdout", holdout, 0, 0.5, "It is the share of pixels to withhold, such as 0.03.")
    checks.choice("judge", judge, (True, False))
    checks.count("rounds", 1 if rounds is None else rounds)
    key, start = checks.key(key), as_start(problem, start)
    on_the_host = checks.concrete(problem, key, start)
    if callback is not None and not on_the_host:
        raise ValueError("callback runs on the host. Leave it out under jit or vmap.")

    def calibrated(problem: Problem, start: Estimate | None, watch: Watch) -> Result:
        check_memory(problem)
        choice, start = choose(problem, fit), start or smooth_start(problem, key, np.True_, watch)
        given = rounds, problem, choice.fitted, key, problem.magnitudes.dtype.type(holdout), start
        found = run_calibration(*given, watch) if on_the_host else _as_one_program(*given)
        result = result_of(found.prepared, found.fit, judge, spreads_of(found.prepared, found.uncertainty))
        result = dataclasses.replace(
            with_bench(result, problem),
            instrument=found.instrument,
            uncertainty=found.uncertainty,
            residual_before=found.residual_before,
            free_residual=found.free_residual if holdout else None,
            held_fixed=choice.held_fixed,
        )
        if "gap" in choice.fitted:
            result = dataclasses.replace(result, plane_is_open=False)
        return _without_unmoved(problem, result)

    def solved(problem: Problem, start: Estimate | None, watch: Watch) -> Result:
        return solve(problem, key=key, start=start, callback=watch.callback, judge=judge)

    if is_long(problem):
        return solve_in_batches(problem, start, calibrated, solved, Watch(callback), not on_the_host)
    if on_the_host and is_large(problem):
        options = Options(key, problem.magnitudes.dtype.type(holdout) if holdout else None, np.True_)
        return solve_in_tiles(problem, start, calibrated, options, Limits(Batches().budget), devices, Watch(callback))
    return calibrated(problem, start, Watch(callback))


@static_program(0)
def _as_one_program(*given: Any) -> Calibrated:
    return run_calibration(*given, watch=Watch())  # type: ignore[misc]


def _without_unmoved(problem: Problem, result: Result) -> Result:
    """Leave out the numbers that stayed ideal, so that later solves do not pay for them. Traced ones must stay."""
    instrument, uncertainty = on_host((result.instrument, result.uncertainty))
    if instrument is None or uncertainty is None or not checks.concrete(instrument, uncertainty):
        return result
    stated = (problem.instrument or Instrument()).numbers
    certain = [name for name, sigma in uncertainty.numbers.items() if not sigma.any()]
    ideal = {name for name, kind in instrument.kinds.items() if (instrument.numbers[name] == kind.ideal).all()}
    idle = [name for name in certain if name not in stated and {name, *instrument.kind(name).partners} <= ideal]
    uncertainty = uncertainty.with_numbers(dict.fromkeys(name for name in certain if name not in instrument.defects))
    return dataclasses.replace(result, instrument=instrument.with_numbers(dict.fromkeys(idle)), uncertainty=uncertainty)
