"""What a solve returns."""

import dataclasses
import enum
import html
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from pumjax._core.arrays import on_host
from pumjax._core.shapes import Count, Flag, Object, Scalar
from pumjax.evidence.advice import advice_on
from pumjax.evidence.wording import (
    describe_ambiguities,
    describe_calibration,
    describe_frames,
    describe_microscope,
    describe_phase_error,
    describe_plane,
    describe_unlit,
)
from pumjax.model.couplings.half_turn import half_turned
from pumjax.model.instrument import Instrument
from pumjax.model.optics.interface import Optics
from pumjax.solvers.fit import Status


class Verdict(enum.IntEnum):
    """Whether the evidence says that the image can be trusted. Saved results hold these numbers."""

    UNJUDGED = -1
    FAILED = 0
    DOUBTFUL = 1
    GOOD = 2


class Cause(enum.IntEnum):
    """The likeliest reason why a fit is not better. Saved results hold these numbers."""

    NONE = 0
    """A good fit that leaves noise, or next to nothing."""
    AMBIGUITY = 1
    """More than one object fits such data."""
    SPARSITY = 2
    """The object has too few bright pixels to exclude a shifted copy or its twin."""
    STEPS = 3
    """The solve was cut short."""
    TIGHT_BOUND = 4
    """Many of the mask's pixels lie on their bound, so delta is too small."""
    LOOSE_BOUND = 5
    """The phase bound covers most of the mask's phase range."""
    STRAY_LIGHT = 6
    """Much of the misfit is smooth across the detector, as that of stray or broadband light is."""
    NOISE = 7
    """The misfit is noise, and there is much of it."""
    BENCH = 8
    """The best fit was found and its misfit is not noise, so the bench differs from its drawing."""
    SEARCH = 9
    """None of the others. The search was probably lost."""
    MISPLACED_MASK = 10
    """The edges of the mask's pixels show in the image."""
    MASK_NOT_FOUND = 11
    """The mask has no design, and the search has not found it."""
    NOT_SMOOTH = 12
    """The object had to be taken as smooth, and is not."""
    BAD_FRAME = 13
    """Some frames fit far worse than the others, or some objects of a series are too dim."""
    MOSAIC = 14
    """The four pixels of each 2×2 cell differ in gain, as on a colour sensor."""
    SPECKLE_LOST = 15
    """The frames' speckle is not that of the empty frames, as behind steep slopes."""
    FINE_DETAIL = 16
    """The sample has edges, or detail finer than the speckle."""
    LEDS = 17
    """A microscope's LEDs are not quite where they are stated, or lie on the pupil's edge."""
    SLOW_PHASE = 18
    """A microscope hardly shows slow changes of phase."""
    OBJECT_IN_BEAM = 19
    """A scan's frames differ so little that the beam may hold part of the object."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Result:
    """The object and the mask that a solve found, and how far to trust them. `summary` puts it in words.

    Under ``vmap`` every field gains the batch axis.
    """

    object: Object
    """Shape N, after a frame axis in a series. It meets the constraint."""
    mask: Complex[Array, "*mask"]
    """Shaped like the given mask, and within its bound if it has one."""
    residual: Scalar
    """The norm of the misfit over that of the measured magnitudes, in the fitted pixels.

    Behind a mask that lies between the object's pixels, it is that of the fit before its marks are removed.
    """
    iterations: Count
    status: Count
    """A `Status`."""
    history: Float[Array, " step"]
    """The residual after each step. Entries from ``iterations`` on repeat the last one."""
    verdict: Count
    """A `Verdict`."""
    pressed: Scalar
    """The share of uncertain mask pixels that lie on their bound, weighted by the light through them."""
    whiteness: Scalar | None
    """The misfit's power at the finest scales over its mean power: 1 or more for noise, less for a wrong fit."""
    start_residuals: Float[Array, " start"]
    """The residual of each start."""
    disagreement: Scalar | None
    """The relative difference between the two best starts' objects. None for one start."""
    free_residual: Scalar | None
    """The relative residual over the withheld pixels. None without ``holdout``."""
    optics: Optics | None = None
    """The problem's geometry, whose ``pixel`` is the object's. None for the plain FFT."""
    mask_spread: Scalar | None = None
    """The root mean square of the fitted phase error in units of π, weighted by the light."""
    prior_weight: Scalar | None = None
    """How strongly the prior acted, in standard deviations of the noise. None without one."""
    instrument: Instrument | None = None
    """The one that `calibrate` found, or else the problem's."""
    uncertainty: Instrument | None = None
    """The standard deviation of each number that `calibrate` moved, and 0 or None for the others."""
    residual_before: Scalar | None = None
    """The residual that was reached without calibration."""
    lit: Bool[Array, "*object"] | None = None
    """The pixels of the object that light reached and the detector saw. The others mean nothing."""
    error_estimate: Scalar | None = None
    """The object's expected relative error, without the truth. Unless the verdict is good, it may be far larger."""
    cause: Count | None = None
    """A `Cause`."""
    lit_residual: Scalar | None = None
    """With read noise, the residual without the dark pixels, and before any prior."""
    held_fixed: tuple[str, ...] = field(default=(), metadata={"static": True})
    """The numbers that `calibrate` left alone, since the object would absorb them."""
    frame_residuals: Float[Array, " frame"] | None = None
    """In a series, the residual of each object's frame."""
    half_turn: Flag | None = None
    """Whether `half_turned` fits as well, as in the far field of a mask with no design."""
    finest_period: Scalar | None = None
    """If the object was taken as smooth, the period in pixels below which its phase was smoothed away."""
    mode_shares: Float[Array, " mode"] | None = None
    """Each mode's share of the beam's light. ``mask`` then holds the modes: orthogonal, and the brightest first."""
    refocused: Scalar | None = None
    """How far `refocus` has moved the object from the plane of the fit, in metres and towards the source."""
    plane_is_open: bool = field(default=False, metadata={"static": True})
    """Whether the data would fit as well with the object at any other gap."""
    ambiguities: tuple[str, ...] = field(default=(), metadata={"static": True})
    """What no frame can show, and the error leaves out: "phase", "factor", "ramp", "shift", "beam", "trend" or
    "drift"."""
    followed: tuple[str, ...] = field(default=(), metadata={"static": True})
    """The remedies that this run has taken already, such as "prior". The summary does not offer them."""
    bad_frames: Bool[Array, " frame"] | None = None
    """Marks the frames that fit far worse than the others, and the objects of a series that are too dim."""
    error_map: Float[Array, "*object"] | None = None
    """What `pumjax.error_map` gave, if it was stored here. Pictures and files then show it."""
    aberration: Float[Array, " term"] | None = None
    """Under a microscope: the pupil's Zernike terms in Noll's order, each as its root mean square in radians."""
    resolution: Scalar | None = None
    """Under a microscope: the finest period in metres that the frames which the fit explains reach."""
    phase: Float[Array, "*object"] | None = None
    """Of a speckle fit: the phase itself, of any number of turns. `unwrapped_phase` levels it."""
    dark_field: Float[Array, "*object"] | None = None
    """Of a speckle fit: see `pumjax.dark_field`."""
    phase_error: Float[Array, "*object"] | None = None
    """Of a speckle fit: the expected error of each pixel of the phase, less a plane, in radians."""
    phase_rms_error: Scalar | None = None
    """Its root mean square. ``error_estimate`` is this over the larger of 1 and the phase's own spread."""
    frame_errors: Float[Array, " frame"] | None = None
    """In a series, the ``error_estimate`` of each object."""
    reached: dict[str, Any] | None = None
    """Of an unfinished run: the frame, tile or round that ``start=`` goes on from."""

    @property
    def judged(self) -> bool:
        """False after ``solve(judge=False)``, which leaves no whiteness, error estimate or cause."""
        return self.whiteness is not None

    def half_turned(self) -> "Result":
        """Return the result with its objects and mask turned by half a turn, and conjugated."""
        lit, errors = (None if x is None else x[..., ::-1, ::-1] for x in (self.lit, self.error_map))
        f, mask = half_turned(self.object), half_turned(self.mask)
        return dataclasses.replace(self, object=f, mask=mask, lit=lit, error_map=errors)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """A notebook shows the summary."""
        printer.text(f"A batch of {np.size(self.residual)} results" if np.ndim(self.residual) else self.summary())

    def _repr_html_(self) -> str | None:
        return None if np.ndim(self.residual) else f"<pre>{html.escape(self.summary())}</pre>"

    def summary(self) -> str:
        """Return the fit, the evidence and the verdict in plain words."""
        if np.ndim(self.residual):
            raise ValueError("This result is a batch. Pick one: jax.tree.map(lambda x: x[i], result).summary()")
        return on_host(self)._summary()

    def _summary(self) -> str:
        status = Status(int(self.status)).name.lower().replace("_", " ")
        steps = f" after {int(self.iterations)} steps" * bool(self.iterations > 1)
        lines = [f"Fit: residual {float(self.residual):.3g}{steps} ({status})"]
        if self.lit_residual is not None:
            lines.append(f"Residual without the dark pixels: {float(self.lit_residual):.3g}")
        if self.free_residual is not None:
            lines.append(f"Free residual, on withheld pixels: {float(self.free_residual):.3g}")
        if self.disagreement is not None:
            count = len(self.start_residuals)
            lines.append(f"The best two of {count} starts differ by {float(self.disagreement):.3g}")
        if (
            self.instrument
            and self.uncertainty
            and self.residual_before is not None
            and self.status != Status.UNFINISHED
        ):
            change = f" residual {float(self.residual_before):.3g} before, {float(self.residual):.3g} after"
            lines.append("Calibration:" + change * any(np.any(x) for x in self.uncertainty.numbers.values()))
            lines += describe_calibration(self.instrument, self.uncertainty, self.optics, self.held_fixed)
        if self.optics is not None and self.optics.pixelated:
            lines.append("Pixels: flat on the mask, and summing their light on the detector")
        if self.prior_weight is not None:
            weight = float(self.prior_weight)
            lines.append(
                f"Prior: used with weight {weight:.2g}" if weight else "Prior: weight 0, so it changed nothing"
            )
        if self.mask_spread is not None and self.mask_spread > 0:
            lines.append(f"Mask error: {float(self.mask_spread):.3f} pi rms")
        if self.lit is not None and not self.lit.all():
            has_margin = getattr(self.optics, "images", False) and self.phase is None
            lines.append(describe_unlit(np.asarray(self.lit), has_margin))
        if self.frame_residuals is not None and len(residuals := np.asarray(self.frame_residuals)) > 1:
            lines.append(
                f"Series: {len(residuals)} objects. The median residual is {np.median(residuals):.3g}, "
                f"and the largest {residuals.max():.3g}, in frame {residuals.argmax()}"
            )
            if (errors := self.frame_errors) is not None and self.verdict != Verdict.FAILED:
                lines.append(f"The least certain is frame {errors.argmax()}, at about {min(errors.max(), 1):.1%}")
        if self.bad_frames is not None and np.any(self.bad_frames):
            lines.append(f"Far worse than the others, counted from 0: {describe_frames(self.bad_frames)}")
        if self.finest_period is not None:
            lines.append(f"Taken as smooth: the phase has no detail finer than {float(self.finest_period):.0f} pixels")
        if self.aberration is not None:
            lines += describe_microscope(self.aberration, self.resolution, self.optics)
        if self.mode_shares is not None:
            lines.append(f"Modes: {', '.join(f'{share:.1%}' for share in np.asarray(self.mode_shares))} of the light")
        if self.plane_is_open or self.refocused is not None:
            lines.append(describe_plane(self.optics, self.refocused))
        if self.ambiguities:
            lines.append(describe_ambiguities(self.ambiguities))
        if self.half_turn:
            lines.append(
                "Half turn: the conjugate turned by 180° fits as well, so the sign of a phase or a height is a "
                "convention, which favours bumps. For the other, use half_turned() (--half-turn)"
            )
        if self.pressed > 0.001:
            lines.append(f"Mask pixels on their bound: {float(self.pressed):.1%}")
        return "\n".join(lines + self._conclusion())

    def stated_error(self) -> str:
        """Return the estimated error in words, or nothing if the verdict leaves it no meaning."""
        if self.error_estimate is None or int(self.verdict) == Verdict.FAILED:
            return ""
        percent = min(100 * float(self.error_estimate), 100)
        return f"{percent:{'.2g' if percent < 10 else '.0f'}}%" + " or more" * (int(self.verdict) != Verdict.GOOD)

    def _conclusion(self) -> list[str]:
        if not self.judged:
            return ["Verdict: none, since the fit was not judged."]
        verdict, error = Verdict(int(self.verdict)), self.stated_error()
        if self.phase_rms_error is None:
            lines = [f"Estimated error of the object: {error}"] * bool(error)
        else:
            lines = [
                f"Estimated error of the phase: {error}, {describe_phase_error(self.phase_rms_error, self.optics)}"
            ]
            lines *= bool(error)
        lines.append(f"Verdict: {verdict.name.lower()}. {_MEANING[verdict]}")
        if cause := Cause(int(self.cause or 0)):
            shown = {
                "calibrate": self.uncertainty is not None,
                "starts": self.disagreement is not None,
                "bandwidth": getattr(self.optics, "bandwidth", None) is not None,
            }
            reason, remedy = advice_on(cause.name, [*self.followed, *filter(shown.get, shown)])
            lines += [
                f"{'Room to improve' if verdict == Verdict.GOOD else 'Likeliest cause'}: {reason}.",
                f"Next: {remedy}.",
            ]
        return lines


_MEANING = {
    Verdict.GOOD: "The model explains the data, and what is left is small or looks like noise.",
    Verdict.DOUBTFUL: "The image may be only roughly right, or one of several that fit.",
    Verdict.FAILED: "The model does not explain the data. Do not trust the image.",
}
