"""Learn the beam from the middle tile, pass through all tiles, and judge each."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import local_device_count

from pumjax._core.arrays import on_host, take
from pumjax._core.shapes import Count
from pumjax.evidence.judging import result_of
from pumjax.evidence.pixels import continued
from pumjax.evidence.result import Cause, Result, Verdict
from pumjax.evidence.verdict import MOST_ERROR
from pumjax.large.parts import Solver
from pumjax.large.passes import Tiled, fit_in_passes, square_norm
from pumjax.large.sharing import checked_devices, in_any_process, summed
from pumjax.large.tiles import Tile, middle_of, part_of, tiles_of
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.couplings.modes import orthogonal, shares_of
from pumjax.model.defects import Numbers
from pumjax.model.instrument import Instrument
from pumjax.problem.iterates import stack_mask
from pumjax.problem.memory import check_memory
from pumjax.problem.record import Problem
from pumjax.problem.task import Request
from pumjax.solvers.fit import Answer, Fit, Status
from pumjax.solvers.linear.numbers import values_of
from pumjax.solvers.loop import Limits
from pumjax.solvers.watch import Watch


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
    judge: bool,
    devices: Sequence[Any] | None,
    watch: Watch,
    earlier: Result | None = None,
) -> Result:
    """Return the result of passes through all frames, from the beam and on the instrument that ``learn`` finds.

    It goes on from the stage, the pass or the tile that an ``earlier`` run has reached.
    """
    tiles, devices = tiles_of(problem), checked_devices(devices)
    check_memory(problem, share=min(len(devices), local_device_count()) / len(tiles))
    middle, reached = middle_of(problem, tiles), (earlier and earlier.reached) or {}
    if earlier is not None and "level" in reached:
        problem, learned, lit = on_host(problem.with_instrument(earlier.instrument)), earlier, earlier.lit
    else:
        first = start and start._replace(object=take(start.object, middle.window))
        alone = functools.partial(_alone, problem, middle)
        learned = on_host(learn(part_of(problem, middle), first, watch.counting(0, kept=alone)))
        if in_any_process(watch.stopped, devices):
            return alone(learned)
        start = _flat(problem, learned) if start is None or "learning" in reached else start
        lit = None
    problem, numbers, uncertainty = _on_learned_instrument(problem, learned)
    learned = dataclasses.replace(learned, uncertainty=uncertainty)
    scan = Tiled(
        problem,
        tiles,
        request,
        devices,
        watch,
        np.zeros(problem.object_shape, bool) if lit is None else np.asarray(lit),
    )

    def unjudged(found: Fit, marks: dict[str, Any]) -> Result:
        return _of_passes(scan, learned, found, marks | {"judged": np.bool_(judge)})

    if earlier is not None and "tiles" in reached:
        result = earlier
    else:
        assert start is not None
        found, marks = fit_in_passes(scan, start, numbers, limits, reached, unjudged)
        table = np.zeros((0, len(_Judged._fields) + len(middle.frames)), scan.real)
        result = unjudged(
            found, marks | ({} if found.status == Status.UNFINISHED else {"tiles": table, "status": found.status})
        )
    scan.problem = on_host(problem.with_instrument(result.instrument))
    return _judged(scan, result, judge)


def _flat(problem: Problem, learned: Result) -> Estimate:
    """Return the beam of the middle tile, and a flat object at its level."""
    seen = learned.object[learned.lit]
    level = np.sqrt(np.mean(abs(seen) ** 2)) * np.exp(1j * np.angle(seen.sum()))
    return Estimate(np.full(problem.object_shape, level, seen.dtype), stack_mask(problem.mask, learned.mask))


def _unfinished(result: Result, reached: dict[str, Any], **fields: Any) -> Result:
    trust: dict[str, Any] = dict.fromkeys(("error_estimate", "whiteness", "cause", "bad_frames"))
    ending: dict[str, Any] = {
        "status": np.int32(Status.UNFINISHED),
        "verdict": np.int32(Verdict.UNJUDGED),
        "reached": reached,
    }
    return dataclasses.replace(result, **trust | ending | fields)


def _alone(problem: Problem, middle: Tile, learned: Result) -> Result:
    """Return the result of a run that has come no further than the middle tile."""
    f, lit = np.zeros(problem.object_shape, learned.object.dtype), np.zeros(problem.object_shape, bool)
    f[middle.window], lit[middle.window] = learned.object, learned.lit
    reached = (learned.reached or {}) | {"learning": np.True_}
    return _unfinished(learned, reached, object=f, lit=lit, instrument=problem.instrument, uncertainty=None)


def _of_passes(scan: Tiled, learned: Result, found: Fit, reached: dict[str, Any]) -> Result:
    """Return the result of a run that has not judged its tiles yet."""
    problem, (f, mask), instrument = scan.problem, found.answer.estimate, scan.problem.instrument
    if found.answer.numbers:
        instrument = (instrument or Instrument()).with_numbers(values_of(None, found.answer.numbers))
    if problem.modes > 1 and problem.free_modulus:
        mask = orthogonal(mask, problem.mask)
    return _unfinished(
        learned,
        reached,
        object=f,
        mask=mask if problem.stacked else mask[0],
        lit=scan.lit,
        mode_shares=None if learned.mode_shares is None else shares_of(mask),
        residual=found.history[-1],
        iterations=found.steps,
        history=found.history,
        instrument=instrument,
    )


def _on_learned_instrument(problem: Problem, learned: Result) -> tuple[Problem, Numbers, Instrument | None]:
    """Return the problem with the numbers that all frames share, the frames' own to fit, and the uncertainty.

    The passes fit those kinds that moved in the middle tile. They are as uncertain as they were there.
    """
    problem = on_host(continued(problem, learned))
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


def _judged(scan: Tiled, result: Result, judge: bool) -> Result:
    """Return the finished result, unless the watch stops first. Its ``reached`` has a row for each judged tile."""
    reached, x = result.reached or {}, Estimate(result.object, np.asarray(stack_mask(scan.problem.mask, result.mask)))
    if "tiles" not in reached:
        return result
    frames, figures = np.array([tile.frames for tile in scan.tiles]), len(_Judged._fields)
    table = reached["tiles"].reshape(-1, figures + frames.shape[1])

    def through(first: int, count: int, share: np.ndarray) -> np.ndarray:
        rows = np.zeros((count, table.shape[1]), scan.real)
        for index in share:
            tile = scan.tiles[first + index]
            own = x._replace(object=x.object[tile.window])
            row = np.hstack(_judge_tile(judge, part_of(scan.problem, tile), scan.request, own, reached["status"]))
            rows[index, : len(row)] = row
        return rows

    while count := min(len(scan.devices), len(scan.tiles) - len(table)):
        if in_any_process(scan.watch.stopped, scan.devices):
            return result
        table = np.vstack([table, summed(functools.partial(through, len(table), count), count, scan.devices)])
        result = dataclasses.replace(result, reached=reached | {"tiles": table})
        scan.watch.report(reached["passes"], result.residual)
        scan.watch.offer(functools.partial(dataclasses.replace, result))
    each = _Judged(*table[:, :figures].T)

    def over_tiles(values: np.ndarray) -> Any:
        return np.sqrt(np.average(values**2, weights=each.square_norm))

    worst, residual = each.verdict.argmin(), over_tiles(each.residual)
    verdict, cause, error = each.verdict[worst], each.cause[worst], over_tiles(each.error_estimate)
    if judge:  # No tile shows the phase that changes across many.
        slow = scan.slow_phase(x, {})
        error = np.linalg.norm([error, slow.size, slow.noise]).astype(scan.real)
        if verdict == Verdict.GOOD and not error < MOST_ERROR:
            verdict, cause = Verdict.DOUBTFUL, Cause.NOISE if slow.noise > slow.size else Cause.STEPS
    trust = {
        "error_estimate": error,
        "whiteness": over_tiles(each.whiteness),
        "cause": np.int32(cause),
        "bad_frames": np.isin(range(len(scan.problem.magnitudes)), frames[table[:, figures:] > 0]),
    }
    return dataclasses.replace(
        result,
        **(trust if judge else {}),
        residual=residual,
        start_residuals=residual[None],
        free_residual=None if scan.request.holdout is None else over_tiles(each.free_residual),
        verdict=np.int32(verdict),
        status=reached["status"],
        reached=None,
    )


def _judge_tile(judge: bool, part: Problem, request: Request, x: Estimate, status: Count) -> list[Any]:
    task, withheld = request.task(part)
    result = result_of(task, Fit(Answer(task.from_caller(x)), np.int32(1), status, task.norm[None]), judge, withheld)
    values = (getattr(result, name) for name in (*_Judged._fields[1:], "bad_frames"))
    return [square_norm(task), *(0 if value is None else value for value in values)]
