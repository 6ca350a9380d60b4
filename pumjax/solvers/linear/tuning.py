"""The descents' tuned numbers. They were set on simulated data, and on one measured X-ray scan."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Residuals are relative, and counts are in steps."""

    # L-BFGS.
    memory: int = 8
    """More curvature pairs save few steps, and each costs a pass over the unknowns."""
    backtrack: float = 0.3
    """Shortens a step that did not go downhill."""
    patience: int = 10
    """A descent is at rest when this many steps"""
    gain: float = 0.999
    """have not brought the loss below this share."""
    stall_residual: float = 0.05
    """One that comes to rest above this has stalled. Noise and a slightly wrong model seldom leave more."""

    # The scales of the unknowns.
    round_steps: int = 100
    """They are set afresh after this many steps,"""
    rough_round_steps: int = 20
    """and sooner under an unknown beam or for a smooth object, where they change as the object takes shape."""
    least_spread: float = 0.03
    """Radians, of phase errors without a bound. Less would freeze them at a poor start."""
    beam_damping: float = 0.003
    """Times the most light, added to each pixel's under an unknown beam. Dim pixels then move less."""
    far_beam_damping: float = 1e-3
    """The same for the beam's light on the detector."""
    least_contrast: float = 0.05
    """Of the frames about their mean. Less would ask for steps of whole turns in the beam's phase."""
    smooth_frequency: float = 0.05
    """Below this many cycles per pixel, that phase shows least,"""
    smooth_gain: float = 3
    """and moves up to this many times faster."""

    # The instrument's numbers.
    linear_steps: int = 20
    """The misfit counts as linear in them for at most this many steps,"""
    linear_share: float = 0.3
    """and until what that leaves out, about the square of their relative effect, is this share of the residual."""

    # A smooth object.
    gain_if_smooth: float = 0.9999
    """Replaces ``gain``. Beside the noise of all pixels, a slow phase that is 1% off adds very little to the loss."""
    tried_periods: tuple[float, ...] = (128, 32, 16, 8, 4)
    """In pixels. The data's response to cosines of other periods is interpolated."""
    longest_period: float = 64
    """In pixels. The first round smooths away any finer phase, so that slow parts lead. With a longer one, the modulus
    takes up for good what the phase does to the light."""
    first_modulus_period: float = 10
    """The modulus may at first have detail as fine as this, which is a few grains of speckle."""
    most_alike: float = 0.95
    """The correlation of a phase's effect with a modulus's counts as at most this, since it is only interpolated."""
    evidence_steps: int = 6
    """Of the rule for the penalty's weight. Each leaves about half of its error."""
    mask_pull: float = 0.05
    """Holds a free mask near its first guess, with this share of the data's weight. Two frames leave half of such a
    mask open. With less it imitates the object, and with more it cannot follow a phase of many turns."""
    least_spare: float = 0.1
    """At least this share of the data counts as left over to show the noise, however much is fitted."""
    settled_weight: float = 0.85
    """A round may end the fit only if its penalty has kept this share of the last round's weight."""
    unsettled_patience: int = 3
    """Until then a round ends after this many steps without a gain, since a lighter penalty will gain more."""


TUNING = Tuning()
