"""`calibrate`: fit the instrument with the object and the masks, then solve on it and judge that fit."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from pumjax._core import checks
from pumjax._core.arrays import concrete, is_traced, on_host
from pumjax._core.host import host_work
from pumjax._core.programs import static_kernel
from pumjax._core.random import seed_of
from pumjax.evidence.judging import result_of
from pumjax.evidence.pixels import continued, with_pixels_chosen
from pumjax.evidence.result import Result
from pumjax.large.parts import unfinished
from pumjax.large.scan import solve_in_tiles
from pumjax.large.series import is_long, solve_in_batches
from pumjax.large.tiles import is_large
from pumjax.microscope.fitting import solve_microscope
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.instrument import Instrument
from pumjax.model.optics.microscope import Microscope
from pumjax.problem.memory import check_memory
from pumjax.problem.record import Problem
from pumjax.problem.task import Request, Task
from pumjax.solvers.calibration.choice import choose
from pumjax.solvers.calibration.procedure import Calibrated, run_calibration
from pumjax.solvers.loop import Limits
from pumjax.solvers.passes import Passes
from pumjax.solvers.watch import Watch
from pumjax.solving import as_start, on_device, solve, with_bench
from pumjax.speckle.waves import by_waves, gains


@host_work()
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
    checkpoint: Callable[[Result], Any] | None = None,
) -> Result:
    """Recover the object and the masks, and fit the instrument too. This works under ``jit`` and ``vmap``.

    Args:
        problem: The data, and what is known. The fit starts from its instrument, if it has one.
        fit: The names of the `Instrument`'s numbers to fit. By default all that apply and can be told apart.
        key: Draws the start and the withheld pixels. By default ``jax.random.key(0)``.
        holdout: The share of detector pixels that judge the numbers instead of fitting them.
        rounds: Take this many rounds of search and descent. By default it goes on while they gain.
        start: See `solve`.
        callback: Called on the host with the round and the residual. Returning True ends the calibration with
            the state reached. It cannot be used under a transformation.
        devices, judge, checkpoint: See `solve`.
    """
    checks.instance("problem", problem, Problem, "Problem.from_intensities(y, mask, origin='center')")
    if problem.constraint.relaxed != problem.constraint:
        raise ValueError("calibrate needs the masks' modulus. Calibrate with Unconstrained(), then pass instrument=.")
    checks.between("holdout", holdout, 0, 0.5, "It is the share of pixels to withhold, such as 0.03.")
    checks.choice("judge", judge, (True, False))
    checks.count("rounds", 1 if rounds is None else rounds)
    problem, seed, earlier = on_host(continued(problem, start)), seed_of(key), unfinished(start, judge)
    start, share = as_start(problem, start), problem.magnitudes.dtype.type(holdout)
    traced = is_traced(problem, seed, start)
    if traced and not (callback is None and checkpoint is None):
        raise ValueError("callback and checkpoint run on the host. Leave them out under jit or vmap.")
    watch, earlier = Watch(callback, checkpoint), None if traced else earlier
    request, limits = Request(seed, share if holdout else None, np.True_), Limits(Passes().budget)

    def on_one_model(problem: Problem, start: Estimate | None, watch: Watch) -> tuple[Result, Task]:
        check_memory(problem)
        choice = choose(problem, fit)

        def completed(found: Calibrated, result: Result) -> Result:
            result = dataclasses.replace(
                with_bench(result, problem),
                instrument=found.instrument,
                uncertainty=found.uncertainty,
                residual_before=found.residual_before,
                free_residual=found.free_residual if holdout else None,
                held_fixed=choice.held_fixed,
                reached=found.reached,
            )
            if "gap" in choice.fitted:
                result = dataclasses.replace(result, plane_is_open=False)
            return _without_unmoved(problem, result)

        given = rounds, judge, problem, choice.fitted, seed, share, start
        watch = watch.keeping(lambda found: completed(found, result_of(found.task, found.fit, False)))
        found, result = _as_one_kernel(*given) if traced else _calibrated(*given, watch, earlier and earlier.reached)
        return completed(found, result), found.task

    def calibrated(problem: Problem, start: Estimate | None, watch: Watch) -> Result:
        given = problem, start, watch
        return on_one_model(*given)[0] if traced else with_pixels_chosen(on_one_model, *given)

    def solved(problem: Problem, start: Estimate | None, watch: Watch) -> Result:
        return on_host(solve(problem, key=key, start=start, callback=watch.callback, judge=judge))

    if isinstance(problem.optics, Microscope):
        if fit is not None:
            raise ValueError(
                "Under a Microscope, calibrate finds the LED array's shift, turn and height. Leave out fit."
            )
        result = solve_microscope(problem, start, request, limits, judge, watch, earlier, calibrates=True)
    elif problem.speckle:  # Only waves show an instrument's defects, and the rays' maps stay unless waves gain.
        rays = on_host(solve(problem, key=key, judge=judge))
        waves = by_waves(problem, rays, lambda wide, first: on_one_model(wide, first, Watch(callback))[0])
        found = {name: getattr(waves, name) for name in ("instrument", "uncertainty", "residual_before", "held_fixed")}
        result = waves if gains(rays, waves) else dataclasses.replace(rays, **found)
    elif is_long(problem):
        result = solve_in_batches(problem, start, calibrated, solved, watch, earlier)
    elif not traced and is_large(problem):
        result = solve_in_tiles(problem, start, calibrated, request, limits, judge, devices, watch, earlier)
    else:
        result = calibrated(problem, start, watch)
    return on_device(result)


def _calibrated(rounds: int | None, judge: bool, *given: Any) -> tuple[Calibrated, Result]:
    found = run_calibration(rounds, *given)
    return found, result_of(found.task, found.fit, judge, uncertainty=found.uncertainty)


@static_kernel(2)
def _as_one_kernel(*given: Any) -> tuple[Calibrated, Result]:
    return _calibrated(*given, Watch())


def _without_unmoved(problem: Problem, result: Result) -> Result:
    """Leave out the numbers that stayed ideal, so that later solves do not pay for them. Traced ones must stay."""
    instrument, uncertainty = on_host((result.instrument, result.uncertainty))
    if instrument is None or uncertainty is None or not concrete(instrument, uncertainty):
        return result
    stated = (problem.instrument or Instrument()).numbers
    certain = [name for name, sigma in uncertainty.numbers.items() if not sigma.any()]
    ideal = {name for name, kind in instrument.kinds.items() if (instrument.numbers[name] == kind.ideal).all()}
    idle = [name for name in certain if name not in stated and {name, *instrument.kind(name).partners} <= ideal]
    uncertainty = uncertainty.with_numbers(dict.fromkeys(name for name in certain if name not in instrument.defects))
    return dataclasses.replace(result, instrument=instrument.with_numbers(dict.fromkeys(idle)), uncertainty=uncertainty)
