"""What solvers, calibration and the verdict see of a problem: a model with its data, and two unknowns."""

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from pumjax._core.arithmetic import abs2, mean_where, modulus, norm, ratio, scale, unit
from pumjax._core.arrays import stop_gradient, xp
from pumjax._core.programs import to_devices
from pumjax._core.random import Seed, branch, uniform
from pumjax._core.shapes import Array, Flag, Object, OnMasks, OnObject, Readings, Scalar
from pumjax.model.couplings.coupling import Coupling, Estimate
from pumjax.model.couplings.half_turn import half_turned, object_distance
from pumjax.model.data import Data, data_on
from pumjax.model.defects import ON_THE_MASK, Step
from pumjax.model.forward import Bench, Model
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.noise import EvenNoise, Noise
from pumjax.problem.determinacy import Determinacy, determinacy_of
from pumjax.problem.inputs.stored import as_arrays
from pumjax.problem.record import Problem, normalize

_MOST_WEAKNESS = 0.8  # A mask of little diversity counts as at most this weak, unless its bound is looser still.


class Units(NamedTuple):
    """The factors that take a task's unknowns and magnitudes to the caller's."""

    object: Scalar
    mask: Scalar
    data: Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    """A problem taken apart. In a plain call its arrays are NumPy's."""

    bench: Bench
    data: Data
    noise: Noise
    mask: MaskLaw
    object: ObjectLaw
    norm: Scalar
    """``‖Y‖``."""
    determinacy: Determinacy
    units: Units = Units(1, 1, 1)  # noqa: RUF009
    modulus_to_mask: bool = field(default=False, metadata={"static": True})
    """Whether the fitted object's modulus belongs to the masks. See `Constraint.relaxed`."""

    @property
    def model(self) -> Model:
        return self.data.model

    @property
    def coupling(self) -> Coupling:
        return self.data.model.coupling

    @property
    def real(self) -> np.dtype:
        """The working precision."""
        return self.data.target.dtype

    @property
    def readings(self) -> Readings:
        """The magnitudes with their origin at the corner, and −1 in unmeasured pixels."""
        return self.model.propagator.restore(self.data.target)

    @functools.cached_property
    def on_device(self) -> "Task":
        """The same task for kernels, which would otherwise copy its arrays at each call."""
        return to_devices(self, self.coupling.mesh)

    @property
    def needs_prior(self) -> Flag:
        """See `Determinacy`. Without a prior this is known before tracing."""
        return np.False_ if self.object.prior is None else self.determinacy.needs_prior

    @property
    def contrast(self) -> Scalar:
        """The share of the speckle's contrast that spectrum and detector leave. Less hides a wrong image better."""
        of_light = self.bench.true_optics().contrast(self.bench.wave_shape, self.bench.pattern_shape)
        return of_light * self.model.detector.contrast(self.norm**2 / self.data.target.size)

    @property
    def half_turn_is_open(self) -> Flag | None:
        """Whether `half_turned` objects and masks fit as well. None if this kind of bench never leaves that open."""
        if self.bench.optics.images or not self.coupling.keeps_places:
            return None
        if not (self.object.series or self.coupling.shows_mask_alone):  # The coupling's flaws name the twin.
            return None
        support = self.object.support
        return (self.mask.phase.delta.min() >= 1) & (support is None or (support == half_turned(support)).all())

    def reading(self, x: Estimate) -> Readings:
        """Return what the detector reads of an estimate."""
        return self.on_device.data.reading(x)

    def residual(self, reading: Readings, floor: Scalar | None = None) -> Scalar:
        """Return a reading's relative residual, weighted as its noise asks."""
        return norm(self.noise.weighted(self.data, floor).misfit(reading)) / self.norm

    def object_distance(self, f: Object, reference: Object) -> Scalar:
        """Return how far two objects lie apart, after all that the data leave open."""
        return object_distance(f, reference, self.object, self.half_turn_is_open)

    def inverse_illumination(self) -> OnObject:
        """Return 1 over the nominal masks' light on the object, and 0 in pixels that are not fitted."""
        return self.object.inverse_illumination(self.coupling.light_on_object(self.mask.nominal))

    def unit_variance(self) -> Scalar:
        """Return the variance in the object that unit variance in each exit wave gives, where the light is typical."""
        light = self.object.on_support(self.coupling.light_on_object(self.mask.nominal))
        return 1 / mean_where(light, light > 0)

    def light_through_masks(self, x: Estimate) -> OnMasks:
        """Return the light that passes each pixel of the masks, and 0 in those whose phase is known."""
        return xp.where(self.mask.phase.delta > 0, abs2(x.mask) * self.coupling.light_on_mask(x.object), 0)

    def slack_and_weakness(self, delta: OnMasks) -> tuple[Scalar, Scalar]:
        """Return the share of the phase circle that a bound leaves open, and how nearly wrong images fit (0 to 1)."""
        rays, facts = len(self.object.constraint.rays), self.determinacy
        # A real object rests on its best-known mask. A complex one has that for a reference, and rests on the next.
        bound = rays * delta.min(axis=0) if rays else delta.max(axis=0) if len(delta) <= 2 else xp.sort(delta, 0)[1]
        mean = mean_where(xp.broadcast_to(bound, facts.mask_in_use.shape), facts.mask_in_use)
        slack = self.coupling.felt_slack(xp.minimum(mean, 1))
        if not rays:
            return slack, slack**2
        return slack, xp.clip(ratio(slack, facts.diversity), slack, xp.maximum(slack, _MOST_WEAKNESS))

    def with_numbers(self, numbers: dict[str, Array]) -> "Task":
        """Return the task with some of the instrument's numbers replaced. Only the tables that they touch are new."""
        if not numbers:
            return self
        bench, data, mask = self.bench.with_numbers(numbers), self.data, self.mask
        steps = {bench.instrument.kind(name).step for name in numbers}
        if steps & set(ON_THE_MASK):
            mask = dataclasses.replace(mask, nominal=bench.true_masks())
        if steps & {Step.LIGHT, Step.OPTICS}:
            data = data_on(bench.model(), self.readings)
        else:
            coupling = bench.true_coupling() if steps & {Step.EXPOSURE, Step.COUPLING} else self.coupling
            detector = bench.true_detector(self.model.propagator) if Step.DETECTOR in steps else self.model.detector
            data = data._replace(model=dataclasses.replace(self.model, coupling=coupling, detector=detector))
        return dataclasses.replace(self, bench=bench, data=data, mask=mask)

    def from_caller(self, x: Estimate) -> Estimate:
        """Return a caller's estimate, as the nearest one that the task allows."""
        f, mask = scale(x.object, 1 / self.units.object), scale(x.mask, 1 / self.units.mask)
        if self.modulus_to_mask:
            f = scale(f, ratio(modulus(mask).sum(axis=0), modulus(self.mask.nominal).sum(axis=0)))
        return Estimate(self.object.nearest(f), self.mask.clipped(mask))

    def to_caller(self, x: Estimate) -> Estimate:
        """Return an estimate in the caller's units."""
        f, mask = scale(x.object, self.units.object), scale(x.mask, self.units.mask)
        if self.modulus_to_mask:
            f, mask = self.object.on_support(unit(f)), scale(mask, modulus(f)[None])
        return Estimate(f, mask)


def task_of(problem: Problem | Task, update_mask: Flag = np.True_) -> Task:
    """Take a problem apart, in its own units. A task stays as it is."""
    if isinstance(problem, Task):
        return problem
    bench, data, (mask, object) = problem.bench, problem.data(), problem.laws(update_mask)
    facts = determinacy_of(*stop_gradient((data, bench.sampling(), mask, object)))
    return Task(bench, data, as_arrays(problem.counts) or EvenNoise(), mask, object, data.norm, facts)


def prepare(problem: Problem, update_mask: Flag = np.True_) -> Task:
    """Return the task of a solve, with data and masks scaled to about 1."""
    constraint = problem.constraint.relaxed
    scaled, object_unit, mask_unit = normalize(dataclasses.replace(problem, constraint=constraint))
    assert scaled.data_unit is not None
    task, has_scale = task_of(scaled, update_mask), not (constraint.is_cone or constraint.fixes_modulus)
    return dataclasses.replace(
        task,
        object=dataclasses.replace(task.object, unit=object_unit if has_scale else None),
        units=Units(object_unit, mask_unit, scaled.data_unit),
        modulus_to_mask=constraint != problem.constraint,
    )


def withhold(task: Task, seed: Seed, share: Scalar | None) -> tuple[Task, Data | None]:
    """Return the task without a random share of its pixels, and the data of those."""
    if share is None:
        return task, None
    drawn = uniform(branch(seed, 0), task.data.target.shape, task.real) < share
    data = task.data.only(~drawn)
    facts = determinacy_of(*stop_gradient((data, task.bench.sampling(), task.mask, task.object)))
    return dataclasses.replace(task, data=data, norm=data.norm, determinacy=facts), task.data.only(drawn)


class Request(NamedTuple):
    """The arguments of `solve` that say which task a problem poses."""

    seed: Seed
    holdout: Scalar | None
    update_mask: Flag

    def task(self, problem: Problem) -> tuple[Task, Data | None]:
        """Return that task, and the data that are withheld from it."""
        return withhold(prepare(problem, self.update_mask), self.seed, self.holdout)
