"""`calibrate`: search and descend by turns, keep the numbers that the data support, and solve with them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from pumjax import checks
from pumjax.arithmetic import norm, ratio, scale, select
from pumjax.evidence.hidden import imprint
from pumjax.evidence.result import Cause, Result, Status
from pumjax.optics.instrument import NUMBERS, Instrument, number_named
from pumjax.problem import Problem, normalize, stack_mask
from pumjax.solvers.calibration import inference, model
from pumjax.solvers.calibration.choice import choose, may_have_drifted
from pumjax.solvers.calibration.descent import descend, explain_errors
from pumjax.solvers.calibration.model import Estimate, Numbers
from pumjax.solvers.compiling import ONCE, QUICK, compiled
from pumjax.solvers.driver import as_start, solve
from pumjax.solvers.joint import Joint
from pumjax.solvers.method import prepare, random_start
from pumjax.solvers.schedule import Stage

_FIRST_STEPS = 400  # Of the solve without calibration. It only has to tell a sound bench, and give a start.
_SEARCH = Joint(schedule=(Stage(120, 0.99), Stage(20, 0.9), Stage(10, 0.6)))  # Shorter leaves wrong fits in place.
# With an unknown beam, descents do the work, and one step of a solve sums them up. Positions need fresh scales as the
# object takes shape, so the rounds are shorter, and more of them pay.
_BEAM_SOLVE = Joint(schedule=(Stage(1, 0.5),))
_BEAM_DESCENT_STEPS, _BEAM_ROUND_GAIN, _MAX_BEAM_ROUNDS = 20, 0.999, 20
_BEAM_FIRST_STEPS = 5  # Before any number may move: a flat object says nothing of them.
_DESCENT_STEPS = 100
_MAX_ROUNDS = 10
_TRACED_ROUNDS = 4  # Where the host cannot watch the residual. Defects that leave an image at all need two or three.
_ROUND_GAIN = 0.95  # A round that leaves more than this share of the residual is a miss.
# Both defects of an SLM together leave nothing of its design to start from. So a lost fit also tries usual values.
_LOST_RESIDUAL, _SLM_GUESS = 0.25, {"crosstalk": 0.45, "phase_depth": 0.9}
_ERROR_PER_RESIDUAL = 2  # About this much of the object's error goes with a residual. It weighs one against the other.
_CLOSE_RESIDUAL = 0.05  # Below this one miss ends the rounds. Above it a search may yet find the basin,
_MISSES = 3  # and gets this many.


class _Bench(NamedTuple):
    """What stays the same through the rounds."""

    problem: Problem
    """Normalised."""
    object_unit: Array
    mask_unit: Array
    withheld: Array
    """In the problem's order of pixels."""
    given: Numbers


class _Fit(NamedTuple):
    estimate: Estimate
    residual: Array
    free_residual: Array
    handicap: Array
    """A factor on both when fits are compared.

    Errors without a bound are likelier the smaller they are, and the less of the mask they leave in the object.
    """


def calibrate(
    problem: Problem,
    *,
    fit: Sequence[str] | None = None,
    key: Array | None = None,
    holdout: float = 0.03,
    rounds: int | None = None,
    start: Any = None,
    callback: Callable[[int, float], bool | None] | None = None,
) -> Result:
    """Recover the object and the masks, and fit the instrument too. This works under ``jit`` and ``vmap``.

    Args:
        problem: The data, and what is known. The fit starts from its instrument, if it has one.
        fit: The names of the `Instrument`'s numbers to fit. By default all that apply and can be told apart.
        key: Draws the start and the withheld pixels. By default ``jax.random.key(0)``.
        holdout: The share of detector pixels that judge the numbers instead of fitting them.
        rounds: Take this many rounds of search and descent. By default it goes on while they gain, or takes
            four under a transformation. One more may follow, to check the masks' numbers.
        start: See `solve`.
        callback: Called on the host with the round and the residual. Returning True ends the calibration with
            the state reached. It cannot be used under a transformation.
    """
    checks.instance("problem", problem, Problem, "Problem.from_intensities(y, mask, origin='center')")
    if problem.constraint.relaxed != problem.constraint:
        raise ValueError("calibrate needs the masks' modulus. Calibrate with Unconstrained(), then pass instrument=.")
    checks.between("holdout", holdout, 0, 0.5, "It is the share of pixels to withhold, such as 0.03.")
    checks.count("rounds", 1 if rounds is None else rounds)
    names, held_fixed = choose(problem, fit)
    key = checks.key(key)
    on_host = checks.concrete(problem, key, start)
    if callback is not None and not on_host:
        raise ValueError("callback runs on the host. Leave it out under jit or vmap.")

    progress = _Progress(callback)
    bench = _prepare(names, problem, key, np.float32(holdout))
    everything = jax.tree.map(np.ones_like if on_host else jnp.ones_like, bench.given)
    nothing = jax.tree.map(lambda x: 0 * x, everything)
    if problem.free_modulus:
        beam = _first_beam(bench, key, as_start(problem, start))
        first, sound = _descend(bench, beam, nothing, _BEAM_FIRST_STEPS), False
    else:
        options: dict[str, Any] = {"key": key, "start": start, "max_steps": _FIRST_STEPS, "callback": progress.watch}
        plain = solve(model.withhold(problem, bench.withheld), **options)
        first, sound = _first_fit(bench, plain), on_host and bool(plain.cause == Cause.NONE)
    if on_host and rounds is None:
        best = _while_gaining(bench, first, everything, sound, progress)
    elif on_host:
        best = _counted(bench, first, everything, rounds or 0, progress)
    else:
        best = _traced(bench, first, everything, rounds or _TRACED_ROUNDS)

    found = inference.Inference(best.estimate.numbers, nothing, everything)
    if best is not first and not progress.stopped:
        found = _infer(bench, best, everything)
        if on_host:  # `_traced` cannot see which numbers are kept, and has taken this round already.
            suspects = may_have_drifted(problem, [name for name, on in found.active.items() if np.any(on)])
            if any(suspects.values()):
                best = _round(bench, best, everything, suspects)
                found = _infer(bench, best, everything)
        best = _descend(bench, best.estimate._replace(numbers=found.numbers), found.active)
        found = _infer(bench, best, found.active)
        if problem.free_modulus:  # The first fit was only a start, and is no fair rival.
            first = _descend(bench, best.estimate._replace(numbers=bench.given), nothing)
    instrument, uncertainty, warm, free = _conclude(bench, first, best, found, progress.stopped)
    if on_host:
        instrument, uncertainty = _without_unmoved(problem, instrument, uncertainty, progress.stopped)
    if on_host and not (progress.stopped or problem.free_modulus) and (_has_margin(problem) or not uncertainty.numbers):
        warm = start  # As solve would: a descent lets a margin imitate the misfit, and here may have had no cause.
    method = _BEAM_SOLVE if problem.free_modulus else Joint()
    result = solve(problem.with_instrument(instrument), method, key=key, start=warm, callback=progress.watch)
    status = result.status
    if progress.stopped:
        status = jnp.int32(Status.UNFINISHED)
    elif problem.free_modulus:  # That solve has no end of its own.
        status = jnp.where(status == Status.NON_FINITE, status, Status.CONVERGED)
    before = first.residual if problem.counts is None else _unweighted_residual(bench, first.estimate)
    findings: dict[str, Any] = {"uncertainty": uncertainty, "residual_before": before, "held_fixed": held_fixed}
    return dataclasses.replace(result, status=status, free_residual=free if holdout else None, **findings)


class _Progress:
    """Reports rounds to the caller, and remembers a request to stop."""

    def __init__(self, callback: Callable[[int, float], bool | None] | None) -> None:
        self.callback, self.round, self.stopped = callback, 0, False

    def report(self, residual: Any, rounds: int = 1) -> bool:
        self.round += rounds
        self.stopped = self.stopped or (
            self.callback is not None and self.callback(self.round, float(residual)) is True
        )
        return self.stopped

    @property
    def watch(self) -> Callable[[int, float], bool] | None:
        """The callback for a solve."""
        return self.callback and (lambda _, residual: self.report(residual, 0))


def _counted(bench: _Bench, best: _Fit, active: Numbers, rounds: int, progress: _Progress) -> _Fit:
    for _ in range(rounds):
        best = _round(bench, best, active)
        if progress.report(best.residual):
            break
    return best


def _traced(bench: _Bench, best: _Fit, active: Numbers, rounds: int) -> _Fit:
    suspects = may_have_drifted(bench.problem, active)

    def one(index: Array, best: _Fit) -> _Fit:
        return _round(bench, best, active, {name: flag & (index == rounds) for name, flag in suspects.items()})

    return lax.fori_loop(0, rounds + jnp.any(jnp.array(list(suspects.values()), bool)), one, best)


def _while_gaining(bench: _Bench, best: _Fit, active: Numbers, sound: bool, progress: _Progress) -> _Fit:
    if progress.report(best.residual, 0):
        return best
    if sound:
        descended = _descend(bench, best.estimate, active)
        if descended.free_residual * descended.handicap >= best.free_residual * best.handicap > 0:
            return best
        best = descended
    if best.residual > _LOST_RESIDUAL and _SLM_GUESS.keys() <= active.keys() and bench.problem.masks_known:
        guess = {
            name: model.to_fit(name, jnp.asarray(value, best.residual.dtype)) for name, value in _SLM_GUESS.items()
        }
        guessed = _search(bench, best.estimate._replace(numbers=best.estimate.numbers | guess))
        best = _better(_round(bench, best, active), _descend(bench, guessed, active))
    misses, gain = 0, _BEAM_ROUND_GAIN if bench.problem.free_modulus else _ROUND_GAIN
    for _ in range(_MAX_BEAM_ROUNDS if bench.problem.free_modulus else _MAX_ROUNDS):
        before, best = best.residual * best.handicap, _round(bench, best, active)
        misses = misses + 1 if not best.residual * best.handicap < gain * before else 0
        if progress.report(best.residual) or misses >= (1 if best.residual < _CLOSE_RESIDUAL else _MISSES):
            break
    return best


@compiled(ONCE, static_count=1)
def _prepare(names: tuple[str, ...], problem: Problem, key: Array, holdout: ArrayLike) -> _Bench:
    inner, object_unit, mask_unit = normalize(problem)
    withheld = jax.random.bernoulli(jax.random.fold_in(key, 0), holdout, inner.magnitudes.shape)
    given = {name: model.to_fit(name, value) for name, value in model.given_values(inner, names).items()}
    return _Bench(inner, object_unit, mask_unit, withheld if inner.valid is None else withheld & inner.valid, given)


def _pixels(bench: _Bench) -> tuple[Array, Array, Array]:
    """Return the fitted and the withheld pixels and the magnitudes, in the order of the misfit."""
    problem = model.on_instrument(bench.problem, bench.given)
    valid = ~bench.withheld if problem.valid is None else problem.valid & ~bench.withheld
    arrange = problem.propagator().arrange
    return arrange(valid), arrange(bench.withheld), arrange(problem.magnitudes)


def _scored(bench: _Bench, estimate: Estimate) -> _Fit:
    *parts, y = _pixels(bench)
    misfit = model.misfit(bench.problem, estimate)
    residual, free = (ratio(norm(jnp.where(part, misfit, 0)), norm(jnp.where(part, y, 0))) for part in parts)
    problem = bench.problem
    if problem.soft is None:
        return _Fit(estimate, residual, free, jnp.ones_like(residual))
    soft = jnp.sum(problem.soft, dtype=y.dtype) * estimate.error[0].size / y.size
    marked = jnp.hypot(1, ratio(imprint(problem, estimate.f), _ERROR_PER_RESIDUAL * residual))
    return _Fit(estimate, residual, free, model.found_spread(problem, estimate) ** soft * marked)


@compiled(ONCE)
def _unweighted_residual(bench: _Bench, estimate: Estimate) -> Array:
    """Return the residual as a result states it: in magnitudes, whatever the read noise."""
    return _scored(bench._replace(problem=dataclasses.replace(bench.problem, counts=None)), estimate).residual


@compiled(ONCE)
def _first_fit(bench: _Bench, plain: Result) -> _Fit:
    error = model.errors_of(bench.problem, scale(stack_mask(bench.problem, plain.mask), 1 / bench.mask_unit))
    return _scored(bench, Estimate(scale(plain.object, 1 / bench.object_unit), error, bench.given))


@compiled(ONCE)
def _first_beam(bench: _Bench, key: Array, start: tuple[Array, Array] | None) -> Estimate:
    if start is None:
        return Estimate(random_start(prepare(bench.problem), key), bench.problem.mask, bench.given)
    return Estimate(scale(start[0], 1 / bench.object_unit), scale(start[1], 1 / bench.mask_unit), bench.given)


def _round(bench: _Bench, best: _Fit, active: Numbers, reset: Mapping[str, Array] | None = None) -> _Fit:
    """Search from the best fit, and descend. The search may end anywhere, so a worse round is dropped.

    The numbers that ``reset`` flags start from their given values.
    """
    start = best.estimate
    if reset:
        again = {name: jnp.where(flag, bench.given[name], start.numbers[name]) for name, flag in reset.items()}
        start = start._replace(numbers=start.numbers | again)
    # An unknown beam can follow any wrong fit downhill, so it needs no search.
    return _better(best, _descend(bench, start if bench.problem.free_modulus else _search(bench, start), active))


@compiled(ONCE)
def _better(first: _Fit, second: _Fit) -> _Fit:
    return select(second.residual * second.handicap < first.residual * first.handicap, second, first)


@compiled(QUICK)
def _search(bench: _Bench, estimate: Estimate) -> Estimate:
    problem = model.withhold(model.on_instrument(bench.problem, estimate.numbers), bench.withheld)
    result = solve(problem, _SEARCH, start=(estimate.f, estimate.mask(problem)))
    return Estimate(result.object, model.errors_of(problem, stack_mask(problem, result.mask)), estimate.numbers)


@compiled(QUICK)
def _curvatures(bench: _Bench, estimate: Estimate) -> tuple[model.Model, Numbers]:
    fitted = _pixels(bench)[0]
    around = model.model_at(bench.problem, estimate, fitted)
    return around, inference.rough_curvatures(around, fitted)


def _descend(bench: _Bench, estimate: Estimate, active: Numbers, steps: int | None = None) -> _Fit:
    steps = steps or (_BEAM_DESCENT_STEPS if bench.problem.free_modulus else _DESCENT_STEPS)
    if (
        bench.problem.soft is not None
        and bench.problem.scan is None
        and any(number_named(name).part == "mask" for name in active)
    ):
        estimate = _explain_from(*_curvatures(bench, estimate), active)
    return _descend_from(bench, *_curvatures(bench, estimate), active, np.int32(steps))


@compiled(QUICK)
def _explain_from(around: model.Model, curvature: Numbers, active: Numbers) -> Estimate:
    return explain_errors(around, inference.step_units(around, curvature, active))


@compiled(QUICK)
def _descend_from(bench: _Bench, around: model.Model, curvature: Numbers, active: Numbers, steps: Any) -> _Fit:
    units = inference.step_units(around, curvature, active)
    return _scored(bench, descend(around, _pixels(bench)[0], units, steps))


def _infer(bench: _Bench, best: _Fit, active: Numbers) -> inference.Inference:
    return _infer_from(bench, *_curvatures(bench, best.estimate), active)


@compiled(QUICK)
def _infer_from(bench: _Bench, around: model.Model, curvature: Numbers, active: Numbers) -> inference.Inference:
    fitted, withheld, _ = _pixels(bench)
    return inference.infer(around, fitted, withheld, bench.given, active, curvature)


@compiled(ONCE)
def _conclude(
    bench: _Bench, first: _Fit, best: _Fit, found: inference.Inference, stopped: bool
) -> tuple[Instrument, Instrument, tuple[Array, Array], Array]:
    """Return the instrument and its uncertainty in the caller's units, a start, and the free residual.

    If the withheld pixels fit no better than without calibration, nothing moves.
    """
    supported = (
        (best.free_residual * best.handicap < first.free_residual * first.handicap)
        | (first.free_residual == 0)
        | stopped
    )
    best, given = select(supported, best, first), model.given_values(bench.problem, tuple(bench.given))
    values, sigmas = {}, {}
    for name, number in found.numbers.items():
        moved = supported & (found.active[name] > 0)
        reach = (model.from_fit(name, number + sign * found.uncertainty[name]) for sign in (1, -1))
        value = model.from_fit(name, number)
        sigma = jnp.abs(jnp.subtract(*reach)) / 2
        if number_named(name).per_pattern:  # A change of all patterns alike would cancel.
            sigma = found.uncertainty[name] * (value if name == "exposure" else 1)
        values[name], sigmas[name] = jnp.where(moved, value, given[name]), jnp.where(moved, sigma, 0)
    if "blur" in values:
        spread = jnp.hypot(*(values[name] * sigmas[name] for name in ("blur", "blur_shape")))
        values = model.joined(values)
        sigmas |= {"blur": ratio(spread, values["blur"]), "blur_shape": 0 * spread}
    base = bench.problem.instrument or Instrument()
    unit = 1 / (bench.object_unit * bench.mask_unit)
    instrument = base.with_numbers(values).in_units(unit)
    uncertainty = jax.tree.map(jnp.zeros_like, base).with_numbers(sigmas).in_units(unit)
    mask = best.estimate.mask(bench.problem.with_instrument(base.with_numbers(values)))
    start = scale(best.estimate.f, bench.object_unit), scale(mask, bench.mask_unit)
    return instrument, uncertainty, start, best.free_residual


def _without_unmoved(
    problem: Problem, instrument: Instrument, uncertainty: Instrument, stopped: bool
) -> tuple[Instrument, Instrument]:
    """Leave out what is ideal, so that later solves do not pay for it."""
    still = [name for name, sigma in uncertainty.numbers.items() if name in NUMBERS and not np.any(sigma)]
    given = problem.instrument or Instrument()
    ideal = {name: getattr(given, name) for name in still if name != "blur_shape" or "blur" in still}
    restored = instrument if stopped else instrument.with_numbers(ideal)
    return restored, uncertainty.with_numbers(dict.fromkeys(still))


def _has_margin(problem: Problem) -> bool:
    return not np.all(problem.sampling().in_view)
