"""How mask and object combine into the exit waves of each frame."""

import abc
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from pumjax._core.arithmetic import abs2, dot, modulus, ratio, root, scale, unit
from pumjax._core.arrays import xp
from pumjax._core.control import when
from pumjax._core.parts import probes
from pumjax._core.programs import program
from pumjax._core.shapes import ALL, Array, Frames, Masks, Object, OnMasks, OnObject, Scalar, Shape, Waves
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.laws.phase_law import PhaseRule
from pumjax.model.optics.interface import Optics, Propagator, Sampling

TOO_FEW = "it has more unknowns than measured pixels. Sample finer, or add a support or a pattern."
_DAMPING = 1e-3  # Just enough to keep barely lit pixels from running off.
_LEAST_LIGHT = 2e-3  # A pixel of the object with less than this share of the most light counts as unlit.
_PROBES = 4  # They give the light on pixels that mix to within a quarter.
_FEW_FRAMES, _MOST_SLACK = 4, 0.7  # In this many frames, a shared mask counts as at most this loose.


class Estimate(NamedTuple):
    """A value for both unknowns."""

    object: Object
    mask: Masks


class Allowed(NamedTuple):
    """The set that one step projects on."""

    object: ObjectLaw
    mask: MaskLaw
    phase_rule: PhaseRule
    misfit: Scalar
    """The mean square misfit of the waves, which says how far to trust them."""
    keep_phase: ArrayLike = np.False_
    """Where object and mask can trade phases freely, keep the last object's."""
    damping: float = _DAMPING
    """Times the most light, added to each pixel's before a change is divided by it."""
    mask_step: Scalar | float = 1
    """The share of its change that a shared mask makes."""


@dataclass(frozen=True)
class Coupling(abc.ABC):
    """A way in which all frames share one mask and one object.

    A subclass is a frozen dataclass, registered as a pytree. It needs only `frame_count` and `exit_waves`, and the
    three shapes if mask and object differ in size. The rest follows from those by automatic differentiation.
    """

    amplitudes: Float[Array, " frame"] | None = field(default=None, kw_only=True, repr=False)
    """The root of each frame's exposure. An instrument sets it."""
    mesh: Mesh | None = field(default=None, kw_only=True, repr=False, metadata={"static": True})
    """The devices that share the frames."""
    open_changes: ClassVar[tuple[str, ...]] = ()
    """The ambiguities that it always has, by their names in a `Result`."""

    @property
    @abc.abstractmethod
    def frame_count(self) -> int:
        """The number of frames."""

    @abc.abstractmethod
    def exit_waves(self, x: Estimate, frames: Frames) -> Waves:
        """Return the waves of the chosen frames. They must be linear in ``x.object``, and in ``x.mask``."""

    def object_shape(self, mask_shape: Shape) -> Shape:
        """Return the shape of the object that goes with a mask."""
        return mask_shape

    def mask_shape(self, object_shape: Shape) -> Shape:
        """Undo `object_shape`."""
        return object_shape

    def wave_shape(self, mask_shape: Shape) -> Shape:
        """Return the shape of one exit wave."""
        return mask_shape

    @property
    def frames_per_object(self) -> int:
        """The number of frames that show one object."""
        return self.frame_count

    @property
    def keeps_places(self) -> bool:
        """Whether each pixel of the mask meets the same place of the object in every frame."""
        return False

    @property
    def may_mix(self) -> bool:
        """Whether one pixel of a wave may hold several of the object or the mask. Steps then find their own length."""
        return not self.keeps_places

    @property
    def shows_mask_alone(self) -> bool:
        """Whether some frames have no object. The object is then a transmission, and has no scale to choose."""
        return False

    @property
    def mode_count(self) -> int:
        """The number of incoherent modes of each mask."""
        return 1

    @property
    def innermost(self) -> "Coupling":
        """The coupling without the empty frames, the gap and all else that lies around it."""
        return self

    def of_frames(self, frames: Int[Array, " chosen"]) -> "Coupling":
        """Return the coupling of some of the frames, with the same object and masks."""
        return _SomeFrames(self, frames)

    # The optics and the instrument.

    def on_bench(self, optics: Optics, design: Masks) -> "Coupling":
        """Return the coupling with any tables that depend on the optics' lengths."""
        return self

    def propagator(self, optics: Optics, build: Callable[[Optics], Propagator]) -> Propagator:
        """Return the propagator of its waves. ``build`` makes that of one coherent wave for each frame."""
        return build(optics)

    @property
    def mask_count(self) -> int:
        """The number of masks."""
        return 1

    @property
    def shares_mask(self) -> bool:
        """Whether one mask serves several frames."""
        return self.mask_count < self.frame_count

    @property
    def shifts_mask(self) -> bool:
        """Whether a stage shifts the mask between frames."""
        return False

    @property
    def shifts_object(self) -> bool:
        """Whether a stage shifts the object."""
        return False

    def with_offsets(self, offsets: Float[Array, "frame 2"]) -> "Coupling":
        """Return the coupling with the stage's positions corrected."""
        raise ValueError("The instrument has positions, but the problem has no shifts. Leave one out.")

    def with_array(self, shift: Any = None, turn: Any = 0, height: Any = 1) -> "Coupling":
        """Return the coupling of an LED array that is not where it was stated."""
        raise ValueError(
            "The instrument has numbers of an LED array, but the optics are no Microscope. Leave them out."
        )

    def with_jitter(self, variance: Float[Array, "frame 2"]) -> "Coupling":
        """Return the coupling of an object that shook during each exposure."""
        raise ValueError("The instrument has jitter, but the problem has no shifts. Leave one out.")

    def with_smoothness(self, smoothness: Scalar) -> "Coupling":
        """Return the coupling of a moving mask that is so smooth between its pixels."""
        raise ValueError("The instrument has mask_smoothness, but the problem has no mask_shifts. Leave one out.")

    def with_amplitudes(self, amplitudes: Float[Array, " frame"]) -> "Coupling":
        """Return the coupling with the part of the exposures that `exposed_masks` leaves."""
        return dataclasses.replace(self, amplitudes=amplitudes)

    def exposed_masks(self, mask: Masks, amplitudes: Float[Array, " frame"]) -> Masks:
        """Return the masks with their part of the exposures. A shared one has none."""
        return mask

    # The linear maps, and where light falls.

    def waves(self, x: Estimate, frames: Frames = ALL) -> Waves:
        """Return the `exit_waves` at their exposures."""
        return self._exposed(self.exit_waves(x, frames), frames)

    def _exposed(self, waves: Waves, frames: Frames = ALL) -> Waves:
        return waves if self.amplitudes is None else scale(waves, per_frame(self.amplitudes[frames], waves))

    def back_to_object(self, waves: Waves, mask: Masks) -> Object:
        """Return the adjoint of `waves` in the object."""
        return _adjoint(lambda f: self.waves(Estimate(f, mask)), self.object_shape(mask.shape[1:]), waves)

    def back_to_mask(self, waves: Waves, f: Object) -> Masks:
        """Return the adjoint of `waves` in the mask."""
        shape = (self.mask_count * self.mode_count, *self.mask_shape(f.shape))
        return _adjoint(lambda mask: self.waves(Estimate(f, mask)), shape, waves)

    @program
    def light_on_object(self, mask: Masks) -> OnObject:
        """Return the light that all frames together put on each pixel of the object."""
        shape = self.object_shape(mask.shape[1:])
        return self._light(lambda f: self.back_to_object(self.waves(Estimate(f, mask)), mask), shape, mask.dtype)

    @program
    def light_on_mask(self, f: Object) -> OnMasks:
        """Return the light that passes each pixel of the masks, if their modulus is 1."""
        shape = (self.mask_count * self.mode_count, *self.mask_shape(f.shape))
        return self._light(lambda mask: self.back_to_mask(self.waves(Estimate(f, mask)), f), shape, f.dtype)

    def _light(self, there_and_back: Callable[[Array], Array], shape: Shape, dtype: np.dtype) -> Array:
        """Return the size of each row of the normal operator. Where no pixels mix, one probe gives it exactly."""
        returned = jax.vmap(there_and_back)(probes(0, (_PROBES if self.may_mix else 1, *shape), dtype))
        return root(abs2(returned).mean(axis=0))

    def lit(self, mask: Masks) -> Bool[Array, "*object"]:
        """Mark the pixels of the object that light reached."""
        return is_lit(self.light_on_object(mask))

    def shown_part(self, f: Object) -> Object:
        """Return the part of an object that the frames depend on, if they show only some of its frequencies."""
        return f

    # The projection, and what the data leave open.

    def object_step(self, waves: Waves, mask: Masks, damping: float) -> Object:
        """Return the change of the object that comes near to adding these waves."""
        step = _damped(self.back_to_object(waves, mask), self.light_on_object(mask), damping)
        if not self.may_mix:
            return step
        effect = jax.jvp(lambda f: self.waves(Estimate(f, mask)), (step,), (step,))[1]  # It is none on empty frames.
        return scale(step, _best_length(effect, waves))

    def mask_step(self, waves: Waves, f: Object, damping: float) -> Masks:
        """Return the same for the masks."""
        step = _damped(self.back_to_mask(waves, f), self.light_on_mask(f), damping)
        return scale(step, _best_length(self.waves(Estimate(f, step)), waves)) if self.may_mix else step

    def nearest(self, waves: Waves, last: Estimate, allowed: Allowed) -> Estimate:
        """Return an allowed estimate whose waves are nearer to ``waves``: update the mask, and then the object."""

        def object_behind(mask: Masks, f: Object) -> Object:
            change = self.object_step(waves - self.waves(Estimate(f, mask)), mask, allowed.damping)
            return allowed.object.nearest(f + change)

        def mask_before(x: Estimate) -> Masks:
            change = self.mask_step(waves - self.waves(x), x.object, allowed.damping)
            wanted = x.mask + scale(change, allowed.mask_step)
            # Only a shared mask needs its loose pixels held. Across a gap that pull would bias the object.
            misfit = allowed.misfit * self.shares_mask
            return allowed.mask.likeliest(wanted, self.light_on_mask(x.object), allowed.phase_rule, misfit)

        def updated_mask() -> Masks:
            rays = allowed.object.constraint.rays
            if not self.keeps_places or len(rays) != 1:
                return mask_before(last)
            # All waves then have the mask's phase. Forgetting the last one frees pixels where it is half a turn off.
            along = self.back_to_mask(scale(waves, modulus(waves)), jnp.full_like(last.object, rays[0]))
            size = modulus(mask_before(last)) if allowed.mask.free_modulus else 1.0
            mask = allowed.mask.clipped(scale(unit(along), size))
            return mask_before(Estimate(object_behind(mask, last.object), mask))

        if self.shares_mask:  # Both updates need the same patches of the object, and a branch would cut them anew.
            mask = jnp.where(allowed.mask.known, allowed.mask.nominal, updated_mask())
        else:
            mask = when(~allowed.mask.known, updated_mask, allowed.mask.nominal)
        return Estimate(object_behind(mask, last.object), mask)

    def fix_gauge(self, x: Estimate, mask: MaskLaw, object: ObjectLaw) -> Estimate:
        """Of the estimates that give the same frames, return the one whose mask is nearest to the nominal one."""
        return self.fix_scale(x, mask, object)

    def fix_scale(self, x: Estimate, mask: MaskLaw, object: ObjectLaw) -> Estimate:
        """Do that for a factor alone. This leaves the exit waves as they are, so an iteration may do it at any time."""
        if not object.constraint.is_cone or self.shows_mask_alone or not mask.free_modulus:
            return x
        size = mask.excess_size(x.mask)
        return Estimate(scale(x.object, size), scale(x.mask, 1 / size))

    def fix_ramp(self, x: Estimate, mask: MaskLaw, object: ObjectLaw) -> Estimate:
        """Do the same for a phase ramp, if one can pass between mask and object."""
        return x

    def undo_shift_or_twin(self, x: Estimate, mask: MaskLaw, object: ObjectLaw) -> tuple[ArrayLike, Estimate]:
        """Tell whether a fit is clearly a shifted or twin image, and return it moved back."""
        return np.False_, x

    def imprint(self, design: Masks, f: Object) -> Scalar:
        """Return the share of the object that a misplaced mask has marked with its own pattern, unseen by the misfit.

        Each frame would leave a shared mask's marks elsewhere, so there the misfit shows them.
        """
        return np.zeros((), f.real.dtype)

    def unknown_count(self, mask: MaskLaw, object: ObjectLaw, seen: Any) -> Any:
        """Count the real numbers to be found. The object's pixels outside ``seen`` may be left out."""
        shape = mask.nominal.shape[1:]
        most = self.frame_count * math.prod(self.wave_shape(shape))  # No more pixels than these are ever lit.
        on_object, on_mask = (min(math.prod(sides), most) for sides in (self.object_shape(shape), shape))
        return object.unknowns_per_pixel * on_object + mask.unknowns_per_pixel * on_mask

    def mask_pixels_in_use(self, seen: Bool[Array, "*object"]) -> Bool[Array, "*mask"]:
        """Mark the pixels of a mask that meet these pixels of the object in some frame."""
        return xp.ones_like(seen, shape=self.mask_shape(seen.shape))

    def felt_slack(self, slack: Scalar) -> Scalar:
        """Return the share of the phase circle that is open in effect, where the bound leaves ``slack`` open.

        Further frames pin a shared mask, as a narrower bound would.
        """
        return xp.minimum(slack, _MOST_SLACK) * min(1, _FEW_FRAMES / self.frame_count)

    def variety(self, masks: Masks, sampling: Sampling) -> Any:
        """Return how much the frames' masks differ: 0 if all are the same, and 1 if two have nothing in common."""
        return 1.0

    def flaws(
        self, mask: MaskLaw, object: ObjectLaw, measured: Any, sampling: Sampling, smooth: bool
    ) -> dict[str, Any]:
        """Map each reason why the answer may not be unique to whether it holds, in NumPy or traced.

        ``measured`` counts detector pixels, and ``smooth`` says whether to count on a smooth object.
        """
        if object.smooth:  # Many masks then fit, but they all give nearly the same object.
            return {TOO_FEW: np.False_}
        return {TOO_FEW: measured * sampling.independent < self.unknown_count(mask, object, True)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _SomeFrames(Coupling):
    whole: Coupling
    chosen: Int[Array, " chosen"]

    @property
    def frame_count(self) -> int:
        return len(self.chosen)

    @property
    def may_mix(self) -> bool:
        return self.whole.may_mix

    def exit_waves(self, x: Estimate, frames: Frames) -> Waves:
        return self.whole.waves(x, self.chosen[frames])

    def object_shape(self, mask_shape: Shape) -> Shape:
        return self.whole.object_shape(mask_shape)

    def mask_shape(self, object_shape: Shape) -> Shape:
        return self.whole.mask_shape(object_shape)

    def wave_shape(self, mask_shape: Shape) -> Shape:
        return self.whole.wave_shape(mask_shape)


def is_lit(light: OnObject) -> Bool[Array, "*object"]:
    """Mark the pixels that have light enough to mean anything."""
    return light > _LEAST_LIGHT * light.max()


def per_frame(values: Float[Array, " frame"], stack: Array) -> Array:
    """Make one value for each frame broadcast against a stack."""
    return values.reshape(-1, *[1] * (stack.ndim - 1))


def _best_length(effect: Waves, wanted: Waves) -> Scalar:
    return jnp.minimum(ratio(jnp.sum(dot(effect, wanted)), jnp.sum(abs2(effect))), 1)


def _damped(change: Array, light: Array, damping: float) -> Array:
    return scale(change, ratio(jnp.ones_like(light), light + damping * light.max()))


def _adjoint(linear: Callable[[Array], Waves], shape: Shape, waves: Waves) -> Array:
    return jax.vjp(linear, jnp.zeros(shape, waves.dtype))[1](waves.conj())[0].conj()
