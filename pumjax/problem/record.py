"""A phase retrieval problem: the data, and what is known of mask and object."""

import dataclasses
import functools
import math
import warnings
from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Bool

from pumjax import theory
from pumjax._core.arithmetic import abs2, mean_where, peak, root, scale
from pumjax._core.arrays import concrete, on_host, take, xp
from pumjax._core.host import host_work
from pumjax._core.shapes import Array, Flag, Masks, Object, OnMasks, Pixels, Readings, Scalar, Shape
from pumjax.model.couplings.coupling import TOO_FEW, Coupling, Estimate
from pumjax.model.couplings.empty import EmptyFrames, WithEmpty
from pumjax.model.couplings.light_path import light_path
from pumjax.model.couplings.scan import Scan
from pumjax.model.couplings.separate import SeparateMasks
from pumjax.model.couplings.series import Series
from pumjax.model.data import Data, data_on
from pumjax.model.defects import ON_THE_MASK, Step
from pumjax.model.forward import Bench, Model
from pumjax.model.instrument import Instrument, as_instrument
from pumjax.model.laws.constraints import Constraint, Unconstrained
from pumjax.model.laws.mask_law import FreeModulus, MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.laws.phase_law import HardBound, SoftBound
from pumjax.model.laws.smoothness import Prior
from pumjax.model.noise import Counts
from pumjax.model.optics.fft import FFT
from pumjax.model.optics.interface import Optics, Sampling
from pumjax.problem.inputs.fields import checked_fields
from pumjax.problem.inputs.options import Options
from pumjax.problem.inputs.stored import StoredFrames, as_arrays

Origin = Literal["corner", "center"]
_ANY_OBJECT = Unconstrained()
_GAIN_TOLERANCE = 0.1  # Noise and unmeasured pixels bias an estimate of the gain, so one this near 1 counts as 1.
_SAMPLED_FRAMES = 16  # Of a series, for that estimate. More would only take memory.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Your frames, and all that you know of the bench. Pass it to `solve`.

    The model is ``Y_j = |optics_j(mask_j · f)|`` for frames j = 1…J of shape M, and an object f of shape N.
    The default optics are a padded, unitary FFT.

    Build one with `from_magnitudes` or `from_intensities`. The fields always carry the pattern axis.
    """

    magnitudes: Readings
    """``Y``, shape (J, *M), with the origin at the corner and 0 in unmeasured pixels. See also `StoredFrames`."""
    mask: Masks
    """The complex estimate ``μ₀``, shape (J, *N)."""
    delta: OnMasks
    """The bound on the phase error in units of π, shape (J, 1, ...) or (J, *N)."""
    support: Bool[Array, "*object"] | None
    """Where the object may be nonzero, shape N."""
    valid: Pixels | None
    """The measured pixels, shape (J, *M)."""
    constraint: Constraint = field(metadata={"static": True})
    stacked: bool = field(metadata={"static": True})
    """Whether the caller's arrays had the pattern axis. Results follow suit."""
    optics: Optics = FFT()  # noqa: RUF009
    soft: Bool[Array, "masks ..."] | None = None
    """The patterns whose delta is "auto", shape (J, 1, ...). For them ``delta`` only guides the search."""
    prior: Prior | None = None
    counts: Counts | None = None
    """The detector's noise, if it has read noise."""
    instrument: Instrument | None = None
    design: Masks | None = None
    """The caller's masks, if the instrument has changed them into ``mask``."""
    scan: Scan | None = None
    """The positions, if all patterns share one mask. ``mask`` and ``delta`` then have a pattern axis of length 1."""
    coupling: Coupling | None = None
    """A coupling of your own, in place of a scan."""
    free_modulus: bool = field(default=False, metadata={"static": True})
    """Whether the mask's modulus is unknown."""
    uniform_masks: bool = field(default=False, metadata={"static": True})
    """Whether each mask was seen to be the same in all its pixels when the problem was built."""
    data_unit: Scalar | None = None
    """What the caller's magnitudes were divided by, so that they fit an object of modulus 1."""
    series: bool = field(default=False, metadata={"static": True})
    """Whether each frame has an object of its own. ``support`` then has a frame axis, and ``mask`` one of length 1."""
    empty: EmptyFrames | None = None
    """The frames with no object. They are the last of ``magnitudes``."""
    designed: bool = field(default=True, metadata={"static": True})
    """False for an `UnknownMask`. ``mask`` then only stands in for it."""
    smooth: bool = field(default=False, metadata={"static": True})
    """Whether the object counts as smooth, since a near field has too few pixels for a value in each of its own."""
    centred: bool = field(default=False, metadata={"static": True})
    """Whether the caller's frames had their origin in the middle."""
    speckle: bool = field(default=False, metadata={"static": True})
    """Whether a diffuser that is wider than the camera has empty frames. Rays then give the phase."""
    modes: int = field(default=1, metadata={"static": True})
    """The incoherent modes of a scan's beam. ``mask`` holds them along its first axis."""

    @classmethod
    def from_magnitudes(
        cls,
        y: Any,
        mask: Any,
        *,
        origin: Origin,
        delta: Any = 0.0,
        constraint: Constraint = _ANY_OBJECT,
        support: Any = None,
        valid: Any = None,
        ndim: int = 2,
        optics: Any = None,
        prior: Any = None,
        instrument: Instrument | None = None,
        mask_shifts: Any = None,
        object_shifts: Any = None,
        free_modulus: bool = False,
        coupling: Coupling | None = None,
        series: bool = False,
        empty: Any = None,
        empty_exposure: Any = None,
        modes: int = 1,
    ) -> "Problem":
        """Check the input and build a problem.

        Args:
            y: The magnitudes on the detector, shape M or (J, *M).
            mask: The complex mask estimate, shape N or (J, *N), or an `UnknownMask`. In the near field, None stands
                for no mask, and gives the object a margin around the detector's field of view.
            origin: Where zero frequency lies in ``y`` and ``valid``: "corner", or "center" (index M // 2).
                Near-field patterns as a camera records them are "center".
            delta: The mask's phase is right to within ±delta·π. A number, one for each pattern, or an array
                that broadcasts to the mask. "auto", also for single patterns, needs no bound.
            constraint: The values that the object may take.
            support: Boolean, shape N. The object is zero where it is False. Across a gap it may be wider or narrower
                than the mask, around the same middle, and then sets the object's shape.
            valid: Boolean, shape M or (J, *M). False marks a pixel that was not measured.
            ndim: The object's axes, from 1 to 3. An array with one more is a stack. A mask with one axis sets it to 1.
            optics: A `FarField` or `NearField`, or a linear function from a stack of exit waves to their fields. The
                default is a plain FFT, which needs N ≤ M.
            prior: `Smooth()`, a `Denoiser` or its function or network. By default the answer is not regularised.
            instrument: The bench's known defects, such as an earlier ``result.instrument``.
            mask_shifts: Shape (J, 2), in pixels: one mask moves, and ``g_j(r) = mask(r + s_j)·f(r)``. The object is
                smaller than the mask by the shifts' span. On each axis the smallest shift counts as 0.
            object_shifts: The object moves, and ``g_j(r) = mask(r)·f(r + s_j)``. It is larger by that span. With
                ``mask=None`` the mask is an unknown beam, and its first guess comes from the data.
            free_modulus: Fit the mask's modulus too, and with it the beam's profile. It needs shifts or ``empty``.
            coupling: Another way in which all patterns share one mask. See `Coupling`.
            series: Each frame shows an object of its own, and all share one mask: ``g_j = mask·f_j``. A support may
                then have a frame axis too. Complex objects get ``prior=Smooth()`` unless you give another.
            empty: Frames with no object, like ``y``: one for each mask, and under ``mask_shifts`` one at the first
                position or at each. The object then comes out as a transmission.
            empty_exposure: Their exposure over that of the other frames, if it is not 1. A wrong one only scales the
                object, and ``PhaseOnly()`` needs none.
            modes: The number of incoherent modes of a scan's beam. ``mask`` is then a first guess of the brightest,
                and all are fitted freely. It may also be a stack of all, such as an earlier ``result.mask``.
        """
        shared = mask_shifts, object_shifts, free_modulus, coupling, series, empty, empty_exposure, modes
        return _build(
            y, mask, Options(origin, delta, constraint, support, valid, ndim, optics, prior, instrument, *shared)
        )

    @classmethod
    def from_intensities(
        cls,
        y: Any,
        mask: Any,
        *,
        origin: Origin,
        delta: Any = 0.0,
        constraint: Constraint = _ANY_OBJECT,
        support: Any = None,
        valid: Any = None,
        ndim: int = 2,
        optics: Any = None,
        prior: Any = None,
        instrument: Instrument | None = None,
        mask_shifts: Any = None,
        object_shifts: Any = None,
        free_modulus: bool = False,
        gain: Any = None,
        read_noise: Any = None,
        coupling: Coupling | None = None,
        series: bool = False,
        empty: Any = None,
        empty_exposure: Any = None,
        modes: int = 1,
    ) -> "Problem":
        """Like `from_magnitudes`, for squared magnitudes. Keep the negative ones that subtracting a dark frame leaves.

        Args:
            gain: The intensity that one photon gives. By default it is found from the misfit.
            read_noise: The standard deviation of a dark pixel. By default it is found from the negative intensities.
        """
        shared = mask_shifts, object_shifts, free_modulus, coupling, series, empty, empty_exposure, modes
        options = Options(origin, delta, constraint, support, valid, ndim, optics, prior, instrument, *shared)
        return _build(y, mask, options._replace(noise=(gain, read_noise)))

    def model(self) -> Model:
        """Return the bench's model."""
        if self.speckle:
            raise ValueError(
                "A speckle problem has no mask to send waves through, since its empty frames stand for it. Use solve, "
                "or give the plate's size with its margin, as in UnknownMask((128, 128))."
            )
        return self.bench.model()

    def data(self) -> Data:
        """Return the bench's model with the measured magnitudes."""
        readings = as_arrays(self.magnitudes)
        return data_on(self.model(), readings if self.valid is None else xp.where(self.valid, readings, -1))

    @property
    def bench(self) -> Bench:
        """The bench as it was drawn, and its instrument in the units of ``magnitudes``."""
        coupling = self.coupling or self.scan or (Series if self.series else SeparateMasks)(self.frames_with_object)
        coupling = coupling if self.empty is None else WithEmpty(coupling, self.empty, mesh=coupling.mesh)
        is_relief = self.designed and not (self.free_modulus and coupling.shifts_object) and self.modes == 1
        support_shape = None if self.support is None else self.support.shape
        coupling = light_path(coupling, self.optics, self.mask.shape[1:], support_shape, self.modes, is_relief)
        instrument = self.instrument or Instrument()
        instrument = instrument if self.data_unit is None else instrument.in_units(self.data_unit)
        design = self.mask if self.design is None else self.design
        return Bench(coupling, self.optics, design, instrument, self.pattern_shape)

    def laws(self, update_mask: Flag = np.True_) -> tuple[MaskLaw, ObjectLaw]:
        """Return what is known of the two unknowns. With ``update_mask`` False the masks count as known."""
        delta = self.delta * update_mask
        phase = HardBound(delta) if self.soft is None else SoftBound(delta, self.soft & update_mask)
        law = functools.partial(FreeModulus, fitted=update_mask) if self.free_modulus else MaskLaw
        object = ObjectLaw(self.constraint, self.support, self.prior, self.series, self.smooth)
        return law(self.mask, phase, designed=self.designed), object

    def with_instrument(self, instrument: Instrument | None) -> "Problem":
        """Return this problem on another instrument, such as the one that a calibration found."""
        instrument = as_instrument(instrument, self.magnitudes.shape, self.magnitudes.dtype)
        design = self.mask if self.design is None else self.design
        problem = on_host(dataclasses.replace(self, mask=design, design=None, instrument=instrument))
        if instrument is not None:
            bench = problem.bench
            instrument.apply(Step.COUPLING, bench.coupling)  # Each refuses the defects that it cannot have.
            instrument.apply(Step.LIGHT, bench.optics)
            if instrument.acts_at(*ON_THE_MASK):
                problem = dataclasses.replace(problem, mask=bench.true_masks(), design=design)
        if (self.constraint.relaxed.fixes_modulus or self.empty is not None) and not self.speckle:
            problem = _for_unit_modulus(problem)
        stored: dict[str, Any] = {}
        if isinstance(problem.magnitudes, StoredFrames):  # They go to a device tile by tile.
            stored = {"magnitudes": problem.magnitudes, "valid": problem.valid, "counts": problem.counts}
        problem = jax.device_put(dataclasses.replace(problem, **dict.fromkeys(stored)))  # type: ignore[arg-type]
        return dataclasses.replace(problem, **stored)

    @property
    def frames_with_object(self) -> int:
        """The number of frames that are not empty."""
        return len(self.magnitudes) - (0 if self.empty is None else self.empty.count)

    def of_frames(self, frames: Any, with_empty: bool = True) -> "Problem":
        """Return the part of a series that has the objects with these indices, and by default the empty frame."""
        empty = self.empty if with_empty else None
        rows = frames if empty is None else np.append(frames, self.frames_with_object)
        instrument, counts = self.instrument, self.counts
        return dataclasses.replace(
            self,
            magnitudes=take(self.magnitudes, rows),
            valid=take(self.valid, rows),
            support=take(self.support, frames),
            counts=counts and counts._replace(below_zero=take(counts.below_zero, rows)),
            optics=self.optics.of_frames(rows),
            instrument=instrument and instrument.with_numbers({"exposure": take(instrument.exposure, rows)}),
            empty=empty,
        )

    @property
    def object_shape(self) -> Shape:
        """N, after a frame axis in a series."""
        return self.bench.object_shape

    @property
    def wave_shape(self) -> Shape:
        """The shape of an exit wave: N, unless the object moves."""
        return self.bench.wave_shape

    @property
    def pattern_shape(self) -> Shape:
        """M."""
        return self.magnitudes.shape[1:]

    @property
    def ndim(self) -> int:
        """The number of spatial axes."""
        return self.mask.ndim - 1

    @property
    def measured(self) -> Any:
        """The number of measured pixels."""
        return math.prod(self.magnitudes.shape) if self.valid is None else self.valid.sum(dtype=self.delta.dtype)

    @property
    def true_scan(self) -> Any:
        """The scan as the instrument has it, or None."""
        return self.scan and on_host(self).bench.true_coupling().innermost

    @property
    def hides_gap(self) -> bool:
        """Whether any gap would fit as well, since whichever the light meets first may be any field at all."""
        if self.optics.mask_first:
            return self.free_modulus
        return self.support is None and not (self.constraint.excludes_twin or self.constraint.relaxed.fixes_modulus)

    def light_on_masks(self, f: Object) -> OnMasks:
        """Return the light that passes each pixel of the masks, if their modulus is 1."""
        return self.bench.true_coupling().light_on_mask(f)

    def sampling(self) -> Sampling:
        """Tell what the geometry lets the data say."""
        return self.bench.sampling()

    def flaws(self, smooth: bool) -> dict[str, Any]:
        """Map each reason why the answer may not be unique to whether it holds. ``smooth`` counts on a prior."""
        return self.bench.coupling.flaws(*self.laws(), self.measured, self.sampling(), smooth)


def normalize(problem: Problem) -> tuple[Problem, Scalar, Scalar]:
    """Bring data and mask near 1, so that squares stay in range.

    Returns the scaled problem, and the factors that take its object and its mask back to the caller's units.
    """
    problem, mask_unit = as_arrays(problem), peak(problem.mask)
    has_scale = problem.constraint.fixes_modulus or problem.empty is not None
    per_object = mask_unit * problem.optics.gain
    data_unit = per_object if has_scale else _typical(problem.magnitudes)
    problem = dataclasses.replace(problem, optics=problem.optics.at_unit_gain())
    return _divided(problem, data_unit, mask_unit), data_unit / per_object, mask_unit


def _divided(problem: Problem, data_unit: Scalar, mask_unit: Scalar | float = 1.0) -> Problem:
    magnitudes, counts = jax.tree.map(lambda x: x / data_unit, (problem.magnitudes, problem.counts))
    mask, design = jax.tree.map(lambda x: scale(x, 1 / mask_unit), (problem.mask, problem.design))
    unit = data_unit if problem.data_unit is None else data_unit * problem.data_unit
    return dataclasses.replace(problem, magnitudes=magnitudes, counts=counts, mask=mask, design=design, data_unit=unit)


def _typical(magnitudes: Readings) -> Scalar:
    """Return the root mean square, without overflow."""
    top = peak(magnitudes)
    return top * root(xp.mean(abs2(magnitudes / top)))


def _build(y: Any, mask: Any, options: Options) -> Problem:
    problem = Problem(**checked_fields(y, mask, options))
    known = problem.mask, problem.delta, problem.support, problem.valid, problem.optics, problem.coupling
    if concrete(known) and not problem.speckle:
        _warn(problem)
    return problem.with_instrument(options.instrument)


def _warn(problem: Problem) -> None:
    """Warn of a geometry that loses information, and of the first reason why the answer is not unique."""
    flaws = problem.flaws(problem.prior is not None or problem.smooth)
    lit = problem.mask[(slice(None, None, problem.modes), *(slice(n) for n in problem.wave_shape))]
    if problem.support is not None and problem.support.shape == lit.shape[1:]:
        lit = lit * problem.support
    messages = problem.optics.shortcomings(np.asarray(lit), problem.pattern_shape, flaws.get(TOO_FEW, False))
    if reason := next((reason for reason, holds in flaws.items() if holds), None):
        message = " ".join([f"This problem has no unique answer: {reason}", *messages])
        warnings.warn(message, theory.UniquenessWarning, stacklevel=4)
    elif messages:
        warnings.warn(" ".join(messages), stacklevel=4)


@host_work()
def _for_unit_modulus(problem: Problem) -> Problem:
    """Put the data in the units of an object of modulus 1. An empty frame has one, and so has a phase object."""
    first_frames = np.arange(min(problem.frames_with_object, _SAMPLED_FRAMES))
    gain, empty = _gain(problem.of_frames(first_frames) if problem.series else problem)
    if concrete(gain) and not gain > 0:
        raise ValueError("The instrument's background is as bright as the patterns. Give it in their units.")
    return _divided(dataclasses.replace(problem, empty=empty), gain)


def _gain(problem: Problem) -> tuple[Scalar, EmptyFrames | None]:
    """Return the magnitudes over those of a flat object, and the empty frames at the exposure that goes with that."""
    data_unit, mask_unit = _typical(problem.magnitudes), peak(problem.mask)
    scaled = _divided(problem, data_unit, mask_unit)
    data, flat = scaled.data(), scaled.laws()[1].on_support(np.ones(problem.object_shape, problem.mask.dtype))
    dark, lit = (data.reading(Estimate(flat, mask)) for mask in (0 * scaled.mask, scaled.mask))
    of_objects, of_empty = slice(problem.frames_with_object), slice(problem.frames_with_object, None)

    def gain(frames: slice) -> Scalar:
        # The model knows which light an empty frame loses in unmeasured pixels, but not which an object's does.
        target = data.target[frames]
        low, high = (mean_where(x[frames], (target >= 0) | (frames is of_objects)) for x in (dark, lit))
        return data_unit / mask_unit * root((mean_where(target**2, target >= 0) - low) / (high - low))

    if (empty := problem.empty) is None:
        before = 1 if problem.data_unit is None else problem.data_unit
        return xp.where(abs(gain(of_objects) * before - 1) < _GAIN_TOLERANCE, 1 / before, gain(of_objects)), None
    if not problem.constraint.fixes_modulus:
        return gain(of_empty), empty
    return gain(of_objects), dataclasses.replace(empty, amplitude=empty.amplitude * gain(of_empty) / gain(of_objects))
