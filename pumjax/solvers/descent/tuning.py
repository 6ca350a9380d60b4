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
    beam_round_steps: int = 20
    """and sooner under an unknown beam, whose light moves as the object takes shape."""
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
    many_frames: int = 32
    """From this many on, a sample of the frames sizes the steps of the instrument's numbers."""
    sampled_frames: int = 10

    # The gradient baseline.
    baseline_gain: float = 0.99
    """A loss below this share of the last real gain is another."""
    baseline_precision: int = 16
    """A residual below this many machine epsilons is exact."""


TUNING = Tuning()
