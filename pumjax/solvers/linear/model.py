"""The one linearised model. The descents, calibration, the error estimate, its map and the bound all rest on it.

The unknowns are one real vector: changes of the object, of the masks' errors, and of the instrument's numbers. The
model maps it to `Terms`, whose squares a fit minimises. Three kernels give those terms, J·v and Jᵀ·y, and all else is
arithmetic on the host.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from pumjax._core.arrays import in_precision, on_host, xp
from pumjax._core.programs import kernel, program, to_devices
from pumjax._core.shapes import Array, Object, Readings, Vector
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.data import Data
from pumjax.model.defects import Numbers
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.problem.task import Task
from pumjax.solvers.linear.numbers import Columns, on_numbers
from pumjax.solvers.linear.scales import Scales


class Point(NamedTuple):
    """A value for all unknowns."""

    object: Object
    errors: Array
    """See `MaskLaw.errors_of`."""
    numbers: Numbers


class Terms(NamedTuple):
    """What a fit makes small."""

    readings: Readings
    """The misfit, weighted as its noise asks."""
    object: Array | None
    mask: Array
    """These two say what is known beforehand."""


class Chart(NamedTuple):
    """Coordinates around a point, in which the loss has a curvature near 1."""

    data: Data
    object: ObjectLaw
    mask: MaskLaw
    centre: tuple[Object, Array]
    """An object, and the masks' errors."""
    scales: Scales

    @property
    def size(self) -> int:
        """The number of coordinates of the object and the masks."""
        return 2 * self.centre[0].size + self.scales.mask.size

    def moved(self, vector: Vector) -> tuple[Object, Array]:
        """Return the object and the masks' errors that have these coordinates."""
        (f, errors), count = self.centre, 2 * self.centre[0].size
        f = self.scales.object.moved(self.object, f, vector[:count].reshape(2, *f.shape))
        return f, self.scales.mask.moved(errors, vector[count:])


Tangent = Callable[[Vector], tuple[Terms, Object]]
"""Gives the change of the terms and of the object. It is a pytree, whose arrays stay on the device."""


class Linear(NamedTuple):
    """The model at one vector, and its Jacobian there."""

    terms: Terms
    reached: tuple[Object, Array]
    """See `Chart.moved`."""
    tangent: Tangent
    origin: Vector
    """Zeros, for the object and the masks."""
    columns: Columns | None

    def push(self, vector: Vector) -> Terms:
        """Return ``J·vector``."""
        terms, _ = _push(self.tangent, vector[: len(self.origin)])
        return terms if self.columns is None else _added(terms, self.columns.push(vector[len(self.origin) :]))

    def object_change(self, vector: Vector) -> Object:
        """Return what a vector does to the object, to first order."""
        return _push(self.tangent, vector[: len(self.origin)])[1]

    def pull(self, terms: Terms) -> Vector:
        """Return ``Jᵀ·terms``."""
        vector = _pull(self.tangent, self.origin, terms)
        return vector if self.columns is None else xp.concatenate([vector, self.columns.pull(terms.readings)])


def chart_of(task: Task, data: Data, centre: tuple[Object, Array], scales: Scales) -> Chart:
    """Return the chart of a task's weighted data, on the device."""
    return to_devices(Chart(data, task.object, task.mask, centre, in_precision(scales, task.real)), task.coupling.mesh)


def zero_vector(chart: Chart, columns: Columns | None) -> Vector:
    """Return the coordinates of the centre."""
    return np.zeros(chart.size + (0 if columns is None else columns.steps.size), chart.data.target.dtype)


def linear_at(chart: Chart, columns: Columns | None = None, vector: Vector | None = None) -> Linear:
    """Evaluate the model at a vector, by default at the centre. It is taken to be linear in the numbers."""
    origin = zero_vector(chart, None)
    (terms, f), tangent, errors = _linearise(chart, origin if vector is None else vector[: chart.size])
    terms, reached = on_host((terms, (f, errors)))
    if columns is not None and vector is not None:
        change, columns = columns.change(vector[chart.size :])
        terms = _added(terms, columns.effect(change))
    return Linear(terms, reached, tangent, origin, columns)


def realise(task: Task, point: Point) -> tuple[Task, Estimate]:
    """Return the task on a point's numbers, and its estimate there."""
    task = on_numbers(task, point.numbers)
    return task, Estimate(point.object, task.mask.with_errors(point.errors))


def point_of(task: Task, x: Estimate, numbers: Numbers) -> Point:
    """Return the point of an estimate. The task's masks must be those of these numbers."""
    return Point(x.object, task.mask.errors_of(x.mask), numbers)


def _added(terms: Terms, effect: Array) -> Terms:
    return terms._replace(readings=terms.readings + effect.reshape(terms.readings.shape))


@kernel
def _linearise(chart: Chart, vector: Vector) -> tuple[tuple[Terms, Object], Tangent, Array]:
    def terms(vector: Vector) -> tuple[tuple[Terms, Object], Array]:
        (f, errors), data, scales = chart.moved(vector), chart.data, chart.scales
        misfit = data.misfit(data.reading(Estimate(f, chart.mask.with_errors(errors))))
        # Each array that the derivative stores is compiled apart. A beam's terms would store fifteen.
        of_mask = jax.checkpoint(scales.mask.terms, prevent_cse=False)(chart.mask, errors)
        known = scales.object.terms(chart.object, f, chart.centre[0]), of_mask
        return (Terms(misfit, *known), f), errors

    return jax.linearize(terms, vector, has_aux=True)


@program
def _push(tangent: Tangent, vector: Vector) -> tuple[Terms, Object]:
    return tangent(vector)


@program
def _pull(tangent: Tangent, like: Vector, terms: Terms) -> Vector:
    return jax.linear_transpose(lambda vector: tangent(vector)[0], like)(terms)[0]
