"""The calibration's tuned numbers. They were set on simulated data, and on one measured X-ray scan."""

from dataclasses import dataclass

from pumjax.solvers.search.schedule import Stage


@dataclass(frozen=True)
class Tuning:
    """Residuals are relative, and counts are in steps."""

    # The rounds.
    search: tuple[Stage, ...] = (Stage(120, 0.99), Stage(20, 0.9), Stage(10, 0.6))
    """Shorter leaves wrong fits in place."""
    most_rounds: int = 10
    round_gain: float = 0.95
    """A round that leaves more than this share of the residual is a miss."""
    most_beam_rounds: int = 20
    """An unknown beam's rounds are shorter, and more of them pay."""
    beam_round_gain: float = 0.999
    close_residual: float = 0.05
    """Below this one miss ends the rounds. Above it a search may yet find the basin,"""
    most_misses: int = 3
    """and gets this many."""
    lost_residual: float = 0.25
    """Both defects of an SLM together leave nothing of its design to start from. Above this, usual values are tried."""
    descent_reach: float = 3
    """Where dropping numbers raises the residual more than this many times, a descent alone ends in a false minimum."""
    error_per_residual: float = 2
    """About this much of the object's error goes with a residual. It weighs one against the other."""
    explaining_steps: int = 60
    dim_light: float = 1e-3
    """A mask pixel with this share of the mean light has no phase to speak of."""

    # Trying all gaps.
    focus_reach: float = 2.5
    """The true gap may be this many times longer or shorter than the stated one."""
    focus_trials: int = 41
    """Over that range, and again around the best. They lie a depth of focus apart if light spreads over 20 pixels."""
    focus_noise: float = 0.15
    """Of the object's root mean square. A prior that removes so much keeps sharp edges, and loses their fringes."""
    focus_damping: float = 0.3
    """See `Allowed`. Dimly lit pixels then have little say."""

    # Which numbers the data support.
    significance: float = 4.0
    """Standard deviations. At 3, one of twenty numbers would move on one correct bench in twenty."""
    refuted: float = 4.0
    """In chi-square. A true number loses this much on withheld pixels in at most one case of forty."""
    bias: float = 2.0
    """Of least squares, in squared residuals. Simulated benches showed up to 4, so within two sigmas."""
    refit_steps: int = 25
    """Of conjugate gradients, to let object and masks follow a number. Fewer overstate its certainty."""
    last_refit_steps: int = 150
    """For the few numbers that are left. A mask's errors follow its shift so slowly that a false one would stay."""
    refit_tolerance: float = 1e-3
    """They end sooner once the gradient has fallen to this share."""
    many_frames_refit_steps: int = 4
    """With `MANY_FRAMES` they follow sooner,"""
    many_frames_worth: float = 0.002
    """and a number also stays if it removes this share of the misfit's power."""


TUNING = Tuning()
