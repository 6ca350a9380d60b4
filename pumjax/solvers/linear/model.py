"""The misfit as a smooth function of the object, the masks' errors and the instrument's numbers."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from pumjax._core.programs import program, static_program
from pumjax._core.shapes import ALL, Frames, Object, Readings, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.instrument import Instrument
from pumjax.problem.parts import Parts
from pumjax.solvers.linear.scales import Scales

Numbers = dict[str, Array]
"""Some of the instrument's numbers, in the terms of a fit. See `DefectKind.to_fit`."""
Derivatives = Float[Array, "direction frame *detector"]
"""The misfit's, along each of the `shared_and_per_frame` numbers."""
SomeParts = TypeVar("SomeParts", bound=Parts)

_LEAST_LOSS = 0.2  # A typical defect leaves about this share of the misfit's power.


class Point(NamedTuple):
    """All unknowns."""

    object: Object
    errors: Array
    """See `MaskLaw.errors_of`."""
    numbers: Numbers


@program
def point_of(parts: Parts, x: Estimate, numbers: Numbers) -> Point:
    """Return the point of an estimate. The parts must be on these numbers."""
    return Point(x.object, parts.mask.errors_of(x.mask), numbers)


@program
def realise(parts: SomeParts, point: Point) -> tuple[SomeParts, Estimate]:
    """Return the parts on a point's numbers, and its estimate there."""
    instrument = parts.bench.instrument
    parts = parts.with_numbers({name: instrument.kind(name).from_fit(point.numbers) for name in point.numbers})
    return parts, Estimate(point.object, parts.mask.with_errors(point.errors))


def weighted_misfit(parts: Parts, x: Estimate, frames: Frames = ALL) -> Readings:
    """Return the misfit, weighted as its noise asks."""
    return parts.noise.weighted(parts.data).misfit_of(x, frames)


def no_change(point: Point, scales: Scales) -> tuple[Array, Any]:
    """Return a change of zero for the object and the masks."""
    return scales.object.no_change(point.object), scales.mask.no_change()


def moved(parts: Parts, point: Point, scales: Scales, change: tuple[Array, Any]) -> Point:
    """Return a point after a change of the object and the masks, in their `Scales`."""
    f = scales.object.moved(parts.object, point.object, change[0])
    return point._replace(object=f, errors=scales.mask.moved(point.errors, change[1]))


def with_changes(instrument: Instrument, point: Point, changes: Numbers) -> Point:
    """Return a point with changes added to its numbers. What all frames would change alike belongs to the object."""
    shared, each = shared_and_per_frame(instrument, changes)
    changes = shared | {name: change - change.mean(axis=0, keepdims=True) for name, change in each.items()}
    return point._replace(numbers=point.numbers | {name: point.numbers[name] + changes[name] for name in changes})


def loss(parts: Parts, point: Point, scales: Scales) -> tuple[Scalar, Scalar]:
    """Return half the sum of the squared misfit and penalties, and the squared misfit alone."""
    parts, x = realise(parts, point)
    misfit = parts.noise.weighted(parts.data).square_misfit(x)
    on_mask = sum(jnp.sum(one**2) for one in scales.mask.penalties(parts.mask, point.errors))
    return (misfit + on_mask + scales.object.penalty(point.object)) / 2, misfit


def shared_and_per_frame(instrument: Instrument, numbers: Numbers) -> tuple[Numbers, Numbers]:
    """Return the numbers that all frames share, and those that each has for itself."""
    each = {name: value for name, value in numbers.items() if instrument.kind(name).per_frame}
    return {name: value for name, value in numbers.items() if name not in each}, each


def _directions(instrument: Instrument, numbers: Numbers) -> tuple[Array, Any]:
    """One for each shared number, and one for each kind that the frames have: those do not interact."""
    shared, each = shared_and_per_frame(instrument, numbers)
    return ravel_pytree((shared, {name: value[0] for name, value in each.items()}))


@static_program(2)
def derivatives(parts: Parts, point: Point, stride: int) -> Derivatives:
    """Return the misfit's derivatives in every ``stride``-th frame, with object and masks held still."""
    frames = ALL if stride == 1 else slice(None, None, stride)
    _, linear = jax.linearize(
        lambda numbers: weighted_misfit(*realise(parts, point._replace(numbers=numbers)), frames), point.numbers
    )
    flat, unravel = _directions(parts.bench.instrument, point.numbers)

    def along(direction: Array) -> Readings:
        shared, each = unravel(direction)
        return linear(shared | {name: jnp.broadcast_to(x, point.numbers[name].shape) for name, x in each.items()})

    return lax.map(along, jnp.eye(len(flat), dtype=flat.dtype))


def curvatures(instrument: Instrument, numbers: Numbers, slopes: Derivatives, count: int) -> Numbers:
    """Return the loss's curvature along each number, from the `derivatives` in all or some of ``count`` frames."""
    unravel = _directions(instrument, numbers)[1]
    shared, each = jax.vmap(unravel, 1)(jnp.sum(slopes**2, axis=tuple(range(2, slopes.ndim))))
    if slopes.shape[1] < count:
        each = {name: jnp.full_like(numbers[name], value.mean()) for name, value in each.items()}
    return {name: count * value.mean(axis=0) for name, value in shared.items()} | each


@program
def number_steps(parts: Parts, numbers: Numbers, slopes: Derivatives, noise: Scalar, active: Numbers) -> Numbers:
    """Return the change of each active number that changes the loss by about 1, but never a wild one."""
    instrument, least = parts.bench.instrument, _LEAST_LOSS * noise**2 * parts.readings.size
    return {
        name: active[name] * lax.rsqrt(curvature + least / instrument.kind(name).typical ** 2)
        for name, curvature in curvatures(instrument, numbers, slopes, len(parts.readings)).items()
    }
