"""A problem made ready to solve: scaled, taken apart, and with some pixels withheld if asked."""

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray

from pumjax._core.arithmetic import modulus, norm, ratio, scale, unit
from pumjax._core.programs import program
from pumjax._core.shapes import Field, Flag, Readings, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.data import Data
from pumjax.problem.determinacy import Determinacy, determinacy_of
from pumjax.problem.parts import Parts
from pumjax.problem.record import Problem, normalize


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task(Parts):
    """The parts, with what no step changes."""

    norm: Scalar
    """``‖Y‖``."""
    determinacy: Determinacy

    @property
    def needs_prior(self) -> Flag:
        """See `Determinacy`. Without a prior this is known before tracing."""
        return np.False_ if self.object.prior is None else self.determinacy.needs_prior

    @property
    def contrast(self) -> Scalar:
        """The share of the speckle's contrast that spectrum and detector leave. Less hides a wrong image better."""
        of_light = self.bench.true_optics().contrast(self.bench.wave_shape, self.bench.pattern_shape)
        return of_light * self.model.detector.contrast(self.norm**2 / self.readings.size)

    def unit_variance(self) -> Scalar:
        """Return the variance in the object that unit variance in each exit wave gives, where the light is typical."""
        light = self.object.on_support(self.coupling.light_on_object(self.mask.nominal))
        return 1 / jnp.mean(light, where=light > 0)

    def residual(self, data: Data, field: Field) -> Scalar:
        """Return the relative residual of a field, in the task's data or a weighted form of them."""
        return norm(data.misfit(field)) / self.norm


def task_of(parts: Parts) -> Task:
    """Add what no step changes."""
    fields = {one.name: getattr(parts, one.name) for one in dataclasses.fields(Parts)}
    return Task(**fields, norm=parts.data.norm, determinacy=determinacy_of(lax.stop_gradient(parts)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Units:
    """How a task's unknowns and data become the caller's."""

    object: Scalar
    mask: Scalar
    data: Scalar
    modulus_to_mask: bool = field(metadata={"static": True})
    """Whether the fitted object's modulus belongs to the masks. See `Constraint.relaxed`."""
    stacked: bool = field(metadata={"static": True})

    def to_task(self, x: Estimate, task: Task) -> Estimate:
        """Return a caller's estimate, as the nearest one that the task allows."""
        f, mask = scale(x.object, 1 / self.object), scale(x.mask, 1 / self.mask)
        if self.modulus_to_mask:
            f = scale(f, ratio(modulus(mask).sum(axis=0), modulus(task.mask.nominal).sum(axis=0)))
        return Estimate(task.object.nearest(f), task.mask.clipped(mask))

    def to_caller(self, x: Estimate, task: Task) -> Estimate:
        """Return an estimate as a result holds it."""
        f, mask = scale(x.object, self.object), scale(x.mask, self.mask)
        if self.modulus_to_mask:
            f, mask = task.object.on_support(unit(f)), scale(mask, modulus(f)[None])
        return Estimate(f, mask if self.stacked else mask[0])


class Prepared(NamedTuple):
    """A task, and what only the judge of its fit needs."""

    task: Task
    units: Units
    withheld: Readings | None
    """Like `Parts.readings`, for the pixels that the task lacks."""


@program
def prepare(problem: Problem, key: PRNGKeyArray, holdout: Scalar | None, update_mask: Flag) -> Prepared:
    """Scale a problem and take it apart. ``holdout`` is the share of the pixels to withhold, which the key draws."""
    constraint = problem.constraint.relaxed
    scaled, object_unit, mask_unit = normalize(dataclasses.replace(problem, constraint=constraint))
    units = Units(object_unit, mask_unit, scaled.data_unit, constraint != problem.constraint, problem.stacked)  # type: ignore[arg-type]
    parts = scaled.parts(update_mask)
    if holdout is None:
        return Prepared(task_of(parts), units, None)
    withheld = jax.random.bernoulli(jax.random.fold_in(key, 0), holdout, parts.readings.shape)
    fitted = parts.with_readings(jnp.where(withheld, -1, parts.readings))
    return Prepared(task_of(fitted), units, jnp.where(withheld, parts.readings, -1))
