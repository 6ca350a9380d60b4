"""Learn the beam from the middle tile, pass through all tiles, and judge each."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import local_device_count

from pumjax._core.arrays import on_host, take
from pumjax._core.shapes import Count
from pumjax.evidence.judging import result_of
from pumjax.evidence.result import Result
from pumjax.large.passes import Tiled, fit_in_passes, square_norm
from pumjax.large.series import Solver
from pumjax.large.sharing import checked_devices, summed
from pumjax.large.tiles import middle_of, part_of, tiles_of
from pumjax.model.couplings.coupling import Estimate, is_lit
from pumjax.model.couplings.modes import orthogonal, shares_of
from pumjax.model.defects import Numbers
from pumjax.model.instrument import Instrument
from pumjax.problem.iterates import stack_mask
from pumjax.problem.memory import check_memory
from pumjax.problem.record import Problem
from pumjax.problem.task import Request
from pumjax.solvers.fit import Answer, Fit
from pumjax.solvers.linear.numbers import values_of
from pumjax.solvers.loop import Limits, Watch


class _Judged(NamedTuple):
    """What is kept of each tile's result."""

    square_norm: Any
    residual: Any
    free_residual: Any
    error_estimate: Any
    whiteness: Any
    verdict: Any
    cause: Any


def solve_in_tiles(
    problem: Problem,
    start: Estimate | None,
    learn: Solver,
    request: Request,
    limits: Limits,
    devices: Sequence[Any] | None,
    watch: Watch,
) -> Result:
    """Return the result of passes through all frames, from the beam and on the instrument that ``learn`` finds."""
    tiles, devices = tiles_of(problem), checked_devices(devices)
    check_memory(problem, share=min(len(devices), local_device_count()) / len(tiles))
    middle = middle_of(problem, tiles)
    first = start and start._replace(object=take(start.object, middle.window))
    learned = on_host(learn(part_of(problem, middle), first, watch.counting(0)))
    problem, numbers, uncertainty = _on_learned_instrument(problem, learned)
    if start is None:
        seen = learned.object[learned.lit]
        level = np.sqrt(np.mean(abs(seen) ** 2)) * np.exp(1j * np.angle(seen.sum()))
        start = Estimate(np.full(problem.object_shape, level, seen.dtype), stack_mask(problem.mask, learned.mask))

    scan = Tiled(problem, tiles, request, devices, watch)
    found = fit_in_passes(scan, start, numbers, limits)
    if found.answer.numbers:
        instrument = (problem.instrument or Instrument()).with_numbers(values_of(None, found.answer.numbers))
        scan.problem = problem = on_host(problem.with_instrument(instrument))
    f, mask = found.answer.estimate
    if problem.modes > 1 and problem.free_modulus:
        mask = orthogonal(mask, problem.mask)
    judged, bad_frames = _judged(scan, Estimate(f, mask), found.status, learned.judged)

    def over_tiles(values: np.ndarray) -> Any:
        return np.sqrt(np.average(values**2, weights=judged.square_norm))

    worst, residual = judged.verdict.argmin(), over_tiles(judged.residual)
    trust = {
        "error_estimate": over_tiles(judged.error_estimate),
        "whiteness": over_tiles(judged.whiteness),
        "cause": judged.cause[worst],
        "bad_frames": bad_frames,
    }
    return dataclasses.replace(
        learned,
        **(trust if learned.judged else {}),
        object=f,
        mask=mask if problem.stacked else mask[0],
        lit=is_lit(scan.light),
        mode_shares=None if learned.mode_shares is None else shares_of(mask),
        residual=residual,
        start_residuals=residual[None],
        free_residual=None if request.holdout is None else over_tiles(judged.free_residual),
        verdict=judged.verdict[worst],
        iterations=found.steps,
        status=found.status,
        history=found.history,
        instrument=problem.instrument,
        uncertainty=uncertainty,
    )


def _on_learned_instrument(problem: Problem, learned: Result) -> tuple[Problem, Numbers, Instrument | None]:
    """Return the problem with the numbers that all frames share, the frames' own to fit, and the uncertainty.

    The passes fit those kinds that moved in the middle tile. They are as uncertain as they were there.
    """
    if learned.instrument is None or learned.uncertainty is None:
        return problem, {}, None
    stated, sigmas = (problem.instrument or Instrument()).numbers, learned.uncertainty.numbers
    own = {name: kind for name, kind in learned.instrument.kinds.items() if kind.per_frame}
    problem = on_host(
        problem.with_instrument(learned.instrument.with_numbers({name: stated.get(name) for name in own}))
    )
    numbers, spreads = {}, dict.fromkeys(own)
    for name in own.keys() & sigmas.keys():
        ones = np.ones((len(problem.magnitudes), *sigmas[name].shape[1:]), sigmas[name].dtype)
        numbers[name] = own[name].to_fit({name: stated.get(name, own[name].ideal * ones)})
        spreads[name] = np.median(sigmas[name]) * ones
    return problem, numbers, learned.uncertainty.with_numbers(spreads)


def _judged(scan: Tiled, x: Estimate, status: Count, judge: bool) -> tuple[_Judged, np.ndarray]:
    """Return the figures of each tile, and the frames that fit far worse than the others in theirs."""
    figures, frames = len(_Judged._fields), np.array([tile.frames for tile in scan.tiles])

    def through(share: np.ndarray) -> np.ndarray:
        table = np.zeros((figures + frames.shape[1], len(scan.tiles)), x.object.real.dtype)
        for index in share:
            tile = scan.tiles[index]
            own = Estimate(x.object[tile.window], np.asarray(x.mask))
            column = np.hstack(_judge_tile(judge, part_of(scan.problem, tile), scan.request, own, status))
            table[: len(column), index] = column
        return table

    table = summed(through, len(scan.tiles), scan.devices)
    judged, bad_frames = (
        _Judged(*table[:figures]),
        np.isin(range(len(scan.problem.magnitudes)), frames[table[figures:].T > 0]),
    )
    return judged._replace(verdict=judged.verdict.astype(np.int32), cause=judged.cause.astype(np.int32)), bad_frames


def _judge_tile(judge: bool, part: Problem, request: Request, x: Estimate, status: Count) -> list[Any]:
    task, withheld = request.task(part)
    result = result_of(task, Fit(Answer(task.from_caller(x)), np.int32(1), status, task.norm[None]), judge, withheld)
    values = (getattr(result, name) for name in (*_Judged._fields[1:], "bad_frames"))
    return [square_norm(task), *(0 if value is None else value for value in values)]
