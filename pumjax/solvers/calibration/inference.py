"""How well the data fix each number, and which numbers they support. All from the misfit's linear model."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike

from pumjax.arithmetic import only_if, ratio, root
from pumjax.optics.instrument import number_named
from pumjax.solvers.calibration.model import Local, Model, Numbers, thinned

_SIGNIFICANCE = 4.0  # Standard deviations. At 3, one of twenty numbers would move on one correct bench in twenty.
_REFUTED = 4.0  # In chi-square. A true number loses this much on withheld pixels in at most one case of forty.
_BIAS = 2.0  # In units of the squared relative residual. Simulated benches showed up to 4, so within two sigmas.
_REFIT_STEPS = 25  # Of conjugate gradients, to let object and masks follow a number. Fewer overstate its certainty.
_MANY_PATTERNS, _FEW_REFIT_STEPS = 32, 4  # With this many patterns they follow in this many steps.
_SAMPLE = 10  # Patterns that stand for so many in sizing a step.
_WORTH = 0.002  # With so many, a number also stays if it removes this share of the misfit's power.
_LEAST_SURPLUS = 0.2  # Of fitted pixels over unknowns, in estimating the noise from the misfit.


def _split(numbers: Numbers) -> tuple[Numbers, Numbers]:
    """Return the numbers that all patterns share, and those that each has for itself."""
    each = {name: value for name, value in numbers.items() if number_named(name).per_pattern}
    return {name: value for name, value in numbers.items() if name not in each}, each


def _typical(numbers: Numbers) -> Numbers:
    return {name: jnp.full_like(value, number_named(name).typical) for name, value in numbers.items()}


def _columns(column: Callable[[Numbers], Array], active: Numbers, blank: Array) -> Array:
    """Return the ``column`` of a unit change of each shared number, or a ``blank`` one if it is not active."""
    zeros = jax.tree.map(jnp.zeros_like, active)
    flat, unravel = ravel_pytree(_split(active)[0])
    return lax.map(lambda one: only_if(one.any(), lambda: column(zeros | unravel(one)), blank), jnp.diag(flat))


def curvatures(model: Model, fitted: Array) -> Numbers:
    """Return the loss's curvature along each number, with object and masks held still."""
    numbers = model.estimate.numbers
    linear = jax.linearize(lambda numbers: model.residuals(model.origin, numbers).pixels, numbers)[1]
    shared, each = _split(numbers)
    axes = tuple(range(1, fitted.ndim))
    # One direction for each shared number, and one for each kind that the patterns have: they do not interact.
    # The sign alternates, since a change common to all patterns may belong to the object.
    signs = {name: (-1.0) ** np.arange(len(value)).reshape(-1, *[1] * (value.ndim - 1)) for name, value in each.items()}
    flat, unravel = ravel_pytree(shared | {name: value[0] for name, value in each.items()})

    def power(one: Array) -> Array:
        direction = unravel(one)
        direction |= {name: direction[name][None] * sign.astype(one.dtype) for name, sign in signs.items()}
        return jnp.sum(linear(direction) ** 2, axes, where=fitted)

    by_pattern = jax.vmap(unravel, 1)(lax.map(power, jnp.eye(len(flat), dtype=flat.dtype)))
    return {name: value if name in each else value.sum(axis=0) for name, value in by_pattern.items()}


def rough_curvatures(model: Model, fitted: Array) -> Numbers:
    """Like `curvatures`, but from a few of a large scan's patterns, which is enough to size steps."""
    problem, numbers = model.problem, model.estimate.numbers
    own = problem.instrument is not None and problem.instrument.defects
    if problem.scan is None or problem.optics.patterns > 1 or own or len(fitted) < _MANY_PATTERNS:
        return curvatures(model, fitted)
    stride = len(fitted) // _SAMPLE
    return {
        name: jnp.full_like(numbers[name], value.mean()) if number_named(name).per_pattern else value * stride
        for name, value in curvatures(thinned(model, stride), fitted[::stride]).items()
    }


def step_units(model: Model, curvature: Numbers, active: Numbers) -> Numbers:
    """Return the change of each active number that changes the loss by about 1, but never a wild one."""
    widest = _typical(curvature)
    total = model.noise**2 * _LEAST_SURPLUS * model.problem.magnitudes.size  # A typical defect leaves about this loss.
    return {name: active[name] * lax.rsqrt(value + total / widest[name] ** 2) for name, value in curvature.items()}


class Inference(NamedTuple):
    """The numbers that the data support."""

    numbers: Numbers
    """Their best values. The others are back at their given ones."""
    uncertainty: Numbers
    active: Numbers
    """1 for each of them, and 0 for the others."""


def infer(
    model: Model, fitted: Array, withheld: Array, given: Numbers, active: Numbers, curvature: Numbers
) -> Inference:
    """Let object and masks follow each number, then drop the numbers that gain too little, weakest first."""
    numbers = model.estimate.numbers
    shared, each = _split(numbers)
    in_fit = jnp.concatenate([fitted.ravel(), jnp.ones(model.estimate.error.size, bool)])
    in_test = jnp.concatenate([withheld.ravel(), jnp.zeros(model.estimate.error.size, bool)])

    def stacked(local: Local, numbers: Numbers) -> Array:
        pixels, law, _ = model.residuals(local, numbers)
        return jnp.concatenate([pixels.ravel(), law.ravel()])

    residual, by_number = jax.linearize(lambda numbers: stacked(model.origin, numbers), numbers)
    by_local = jax.linearize(lambda local: stacked(local, numbers), model.origin)[1]
    back = jax.linear_transpose(by_local, model.origin)

    steps = _REFIT_STEPS if len(fitted) < _MANY_PATTERNS else _FEW_REFIT_STEPS

    def unabsorbed(change: Numbers) -> Array:
        column = by_number(change)

        def normal(local: Local) -> Local:
            return back(jnp.where(in_fit, by_local(local), 0))[0]

        return column - by_local(cg(normal, back(jnp.where(in_fit, column, 0))[0], maxiter=steps, tol=1e-3)[0])

    count = jnp.sum(fitted, dtype=residual.dtype)
    unknowns = jnp.sum(model.object_step > 0) * model.problem.constraint.unknowns + jnp.sum(model.error_step > 0)
    variance = model.noise**2 / jnp.maximum(1 - unknowns.astype(count.dtype) / count, _LEAST_SURPLUS)
    # Least squares is also biased, by about the residual's square, and more pixels do not average that out.
    bias = _BIAS**2 * count * model.noise**2 / jnp.mean(model.problem.magnitudes**2)
    worth = jnp.inf if len(fitted) < _MANY_PATTERNS else _WORTH * count * model.noise**2
    in_one, variance = variance * (1 + bias / len(fitted)), variance * (1 + bias)
    found = _each_pattern(each, given, active, curvature, in_one, worth / in_one)
    if not shared:
        return found
    columns, residual = (x / root(variance) for x in (_columns(unabsorbed, active, jnp.zeros_like(residual)), residual))
    found_shared = _shared(shared, given, active, columns, residual, (in_fit, in_test), worth / variance)
    return Inference(*(a | b for a, b in zip(found, found_shared, strict=True)))


def _each_pattern(
    each: Numbers, given: Numbers, active: Numbers, curvature: Numbers, variance: Array, worth: ArrayLike
) -> Inference:
    """Keep or drop each kind as a whole. The object follows one pattern among J by a J-th."""
    found = Inference({}, {}, {})
    for name, value in each.items():
        sigma = root(ratio(variance * jnp.ones_like(value), curvature[name]) * len(value) / max(len(value) - 1, 1))
        score = jnp.sum(ratio(value - value.mean(axis=0, keepdims=True) - given[name], sigma) ** 2)
        kept = active[name] * (score > jnp.minimum((np.sqrt(value.size) + _SIGNIFICANCE) ** 2, worth)).astype(
            value.dtype
        )
        found.numbers[name], found.active[name] = jnp.where(kept > 0, value, given[name]), kept
        found.uncertainty[name] = kept * sigma
    return found


def _shared(
    shared: Numbers,
    given: Numbers,
    active: Numbers,
    columns: Array,
    residual: Array,
    parts: tuple[Array, Array],
    worth: ArrayLike,
) -> Inference:
    """``parts`` marks the fitted and the withheld terms. A gain of ``worth`` in chi-square is always enough."""
    now, unravel = ravel_pytree(shared)
    given_flat, typical, on = (
        ravel_pytree({name: x[name] for name in shared})[0] for x in (given, _typical(shared), active)
    )
    names = [name for name in sorted(shared) for _ in range(shared[name].size)]
    groups = sorted(shared)
    members = np.array([[name == group for name in names] for group in groups])

    # In units of a typical defect, and from the given values. The weak prior then adds 1 to the curvature.
    columns = columns * typical[:, None]

    def quadratic(used: Array) -> tuple[Array, Array]:
        weighted = jnp.where(used[None], columns, 0)
        return (jnp.dot(weighted, x, precision=lax.Precision.HIGHEST) for x in (columns.T, residual))  # type: ignore[return-value]

    (hessian, slope), (test_hessian, test_slope) = map(quadratic, parts)
    offset = (now - given_flat) / typical
    hessian, slope = hessian + jnp.eye(len(now), dtype=now.dtype), slope + offset
    size = lax.rsqrt(jnp.diag(hessian))

    def best(on: Array) -> tuple[Array, Array, Array, Array]:
        """Return the step that is best with the others back where given, its covariance, and the two losses."""
        forced = jnp.where(on, 0, -offset)
        balanced = jnp.where(on[:, None] & on[None], hessian * jnp.outer(size, size), jnp.eye(len(on), dtype=now.dtype))
        covariance = jnp.linalg.inv(balanced + 1e-6 * jnp.eye(len(on), dtype=now.dtype)) * jnp.outer(
            size * on, size * on
        )
        step = forced - covariance @ (slope + hessian @ forced)
        return step, covariance, step @ (2 * slope + hessian @ step), step @ (2 * test_slope + test_hessian @ step)

    # Withheld pixels always see the detector. An uncertain mask can hide the rest from them, so that stays unless
    # they fit clearly worse with it.
    least_test_gain = np.array([-_REFUTED * (number_named(group).part != "detector") for group in groups], now.dtype)

    def drop_weakest(_: int, on: Array) -> Array:
        losses = best(on)[2:]
        without = jax.vmap(lambda group: best(on & ~group)[2:])(members)
        gain, test_gain = (worse - loss for worse, loss in zip(without, losses, strict=True))
        needed = jnp.minimum(_SIGNIFICANCE**2 + 2 * (members.sum(1) - 1), worth)
        score = jnp.where(test_gain < least_test_gain, 0, gain) - needed
        score = jnp.where((members & on[None]).any(axis=1), score, jnp.inf)
        return jnp.where(score.min() < 0, on & ~jnp.asarray(members)[score.argmin()], on)

    on = lax.fori_loop(0, len(groups), drop_weakest, on > 0)
    step, covariance, _, _ = best(on)
    values = jnp.where(on, now + step * typical, given_flat)
    return Inference(unravel(values), unravel(root(jnp.diag(covariance)) * typical), unravel(on.astype(now.dtype)))
