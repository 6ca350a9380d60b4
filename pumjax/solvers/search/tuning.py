"""The joint method's tuned numbers. They were set on simulated data."""

from dataclasses import dataclass
from typing import NamedTuple


class Guidance(NamedTuple):
    """How strongly a search is led to objects of a locally even modulus, in units of its misfit. See `guiding_factor`.

    More finds the basin of a picture sooner, and misleads on a rough object.
    """

    smoothing: float = 0.0
    shrinkage: float = 0.0
    threshold: float = 0.0


class Continuation(NamedTuple):
    """A narrower bound and more overshoot leave fewer wrong fits, but drift further from the right one."""

    opening: float
    """The share of the mask's bound that is in force."""
    gain: float
    """The overshoot on the projected waves."""
    guidance: Guidance = Guidance()


@dataclass(frozen=True)
class Tuning:
    """Residuals are relative, and counts are in steps."""

    steps_per_attempt: int = 2500
    """The default limit."""

    # Continuation, from the second attempt on. Guided and plain attempts take turns.
    narrow_steps: int = 400
    """Times the attempt's number."""
    widen_steps: int = 200
    narrow: Continuation = Continuation(0.5, 1.6)
    narrow_with_axis: Continuation = Continuation(0.8, 1.3)
    """A constraint with an axis anchors the phases, so it needs less of both."""
    guided_narrow: Continuation = Continuation(0.68, 2.0, Guidance(0.3, 2.8, 0.4))
    guided_narrow_if_real: Continuation = Continuation(0.96, 2.3, Guidance(1.2, 1.5, 0.28))
    guided_narrow_if_shared: Continuation = Continuation(0.3, 1.3, Guidance(0.3, 0.5, 0.1))
    """A shared mask is only improved by each step, and not found afresh, so it bears less overshoot."""

    # Searching and settling.
    search_damping: float = 0.01
    """RAAR's ``1 − β`` in the first cycle. Nearer 0 explores further, and converges more slowly."""
    damping_per_cycle: float = 0.3
    """Each later cycle multiplies it by this,"""
    damped_cycles: int = 3
    """up to so many times."""
    settle_beta: float = 0.96
    beam_beta: float = 0.7
    """For an unknown beam's first descent. Nearer 1, noise puts vortices into its dim rim."""
    over_relaxation: float = 1.5
    """Of plain projections. Nearer 2 is faster on exact data, and rings on noisy data."""
    search_guidance: Guidance = Guidance(0.6, 0.2, 0.1)
    search_guidance_without_design: Guidance = Guidance(0.6)
    """The misfit is then large for long, and shrinking would leave nothing of the objects."""
    search_prior: float = 1.0
    """The prior's weight where the search needs it, in units of the iterate's misfit."""
    search_pull: float = 0.7
    """The soft law's pull. More trusts the design, and biases large errors."""
    search_pull_without_axis: float = 3.0
    """With less, each frame of a complex object finds a twin of its own."""
    settle_pull: float = 0.25

    # Patience. More of it finishes harder problems, and wastes steps on finished ones.
    real_gain: float = 0.93
    """A residual below this share of the last real gain is another."""
    search_patience: int = 100
    """Steps without a real gain, in the first cycle."""
    settle_patience: int = 40
    locked_residual: float = 0.02
    """Below this the search has found its basin, and gets only the patience of settling."""
    cycle_gain: float = 0.8
    """A cycle that does not settle below this share of the earlier ones is a miss."""
    cycle_residual: float = 0.05
    """Above this a new attempt does better than another cycle."""

    # Cooling, and probes: a cooling on the side, to see whether only noise is left.
    cooling_betas: tuple[float, ...] = (0.9, 0.7, 0.5)
    """For ten steps each. At the last, RAAR converges on noisy data to a least-squares fit."""
    probe_patience: int = 20
    """A probe follows this many steps without a real gain. Sooner suits noisy data, and wastes steps on exact data."""
    probe_flatness: float = 0.98
    """The last ten of them must have left more than this share of the residual."""
    probe_gain: float = 0.6
    """The next probe waits until the residual has fallen to this share, or a later search ends."""
    least_probed_residual: float = 3e-5
    """No detector's noise gives less in the search,"""
    most_probed_residual: float = 0.7
    """and none that leaves an image gives more."""

    # Stopping and restarting.
    step_precision: int = 14
    """A step's residual below this many machine epsilons is exact,"""
    settled_precision: int = 64
    """and so is one that has settled below this many."""
    exact_residual: float = 1e-5
    """Below this no further attempt can gain."""
    close_residual: float = 1e-3
    """Such a fit has a few wrong pixels left. More search removes them, and a new start makes others."""
    equal_fit: float = 0.01
    """Residuals within this share of each other are the same fit."""
    comparable_fit: float = 1.05
    """An earlier attempt within this factor of the best residual counts as a second opinion."""
    same_object: float = 0.1
    """Two attempts whose objects differ by less have found the same one."""
    noise_whiteness: float = 0.9
    """A whiter misfit is noise."""
    whiteness_per_freedom: float = 0.5
    """A fit absorbs the smooth part of the noise, so that limit rises with the unknowns for each pixel."""
    rounding_whiteness: float = 0.6
    """Rounding errs most in dark pixels. It is less white than other noise, but whiter than a few wrong pixels."""
    rounding_gain: float = 0.98
    """Such a fit is done when the search between two probes leaves more than this share of it."""
    safe_noise: float = 0.075
    """Under a tight bound, noise up to this residual cannot hide a wrong fit, so no second attempt need confirm it."""
    safe_rounding: float = 0.02
    """The same for a misfit that is less white."""
    usual_freedom: float = 0.375
    """The unknowns for each pixel at which those hold. More data bear more noise."""
    smooth_likeness: float = 0.7
    """An object that rests on the prior must have neighbours this alike. A twin, or a mixture with one, has less."""
    least_kept_residual: float = 0.01
    """Where pixels outside the view or an unknown beam can absorb model error, a first fit above this is kept,"""
    most_kept_residual: float = 0.05
    """if it is below this: the data limit it, and not the search."""
    most_kept_beam_residual: float = 0.15
    """The positions of a measured scan are seldom exact."""

    # The final fit.
    annealing_steps: int = 40
    """``1 − β`` grows to a half, by one factor every ten steps. Slower lowers the error by under 1% of itself."""
    slow_annealing_steps: int = 70
    """For a fit that is tuned meanwhile, that sees the light through a detector's defects, or whose frames share a
    mask. Each step only improves such a mask, and a faster fit leaves a fifth more error."""
    learning_slowdown: int = 2
    """A soft law anneals this many times slower, since its spread must settle too."""
    damping_per_noise: float = 1.5
    """``1 − β`` starts at this multiple of the relative noise. Less lets strong noise scatter the fit."""
    least_final_damping: float = 0.007
    most_final_damping: float = 0.08
    """More leaves the guidance's traces in what the data barely determine."""
    final_pull: float = 2.0
    beta_with_prior: float = 0.6
    """A denoiser does best where the iterate holds little more noise than the data."""
    prior_weights: tuple[float, ...] = (40.0, 8.0, 5.6, 4.0, 2.8, 2.0, 1.4, 0.9, 0.0)
    """To try, strongest first. A strong one wipes out what the withheld pixels left in the fit, and any speckle
    that has grown to imitate stray light."""
    steps_per_weight: int = 20
    withheld_share: float = 0.05
    """More judges the weights better, but on less of the data."""
    withheld_chance: float = 1.15
    """The misfit of a few hundred withheld pixels may exceed its expectation by this factor."""

    # A first fit behind a moving mask with no design.
    diffuser_stages: tuple[tuple[int, float], ...] = ((150, 0.8), (150, 0.93), (50, 0.7))
    """Steps and beta: to find the mask behind a blurred object, to shake out phase vortices, and to settle."""
    diffuser_lost_residual: float = 0.35
    """The first stage goes on while it leaves more. Speckle that has nothing in common with the data leaves 0.6."""
    diffuser_patience: int = 650
    """But for at most so many more steps."""
    diffuser_blurs: int = 3
    """Of `local_mean`, which together blur by 1.7 pixels. Half of that loses masks whose pixels are independent."""
    diffuser_wait: int = 20
    """Positions move only after this many steps. A flat mask says nothing of them."""

    # One step.
    misfit_stride: int = 7
    """The iterate's own misfit need only be rough, so it comes from one row in this many."""
    descent_beta: float = 0.93
    """Up to here the iterate stays near the fit, so the misfit's gradient there can lead it."""

    @property
    def cooling_steps(self) -> int:
        return 10 * len(self.cooling_betas)


TUNING = Tuning()
