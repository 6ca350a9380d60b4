"""The likeliest reason why a fit is not better."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pumjax.evidence import verdict as evidence
from pumjax.evidence.result import Cause, Verdict
from pumjax.evidence.verdict import Evidence, Limits
from pumjax.fit import Status
from pumjax.task import Task

_PRESSED = 0.3  # Of the light, on the mask's bound. A tight bound presses more, and failed searches seldom do.
_SLIGHTLY_PRESSED = 0.12  # Enough to blame the bound for what a good fit leaves.
_FINE_SHARE = 0.9  # Of a misfit's norm. Noise and speckle keep more when the smooth part is taken out.
_MOSTLY_DARK = 2  # Dark pixels that raise the residual this many times hold most of the trouble.
_MOSTLY_HIDDEN = 0.8  # Of the estimated error. With this share, a misplaced mask outweighs all else.
_NEGLIGIBLE_ERROR = 0.01  # A good image this close needs no advice.


class Signs(NamedTuple):
    """What tells causes apart, besides the verdict's own evidence."""

    status: Array
    sparse: Array
    with_dark: Array
    """The residual with the dark pixels."""
    fine_share: Array
    hidden: Array
    """See `hidden_error`."""
    bad_frame: Array | bool


def likeliest_cause(task: Task, limits: Limits, fit: Evidence, verdict: Array, signs: Signs) -> Array:
    """Return the first `Cause` that the evidence bears out."""
    status, sparse, with_dark, fine_share, hidden, bad_frame = signs
    good, noise = verdict == Verdict.GOOD, evidence.is_nearly_noise(limits, fit.white)
    loose, smooth = limits.loose, fine_share < _FINE_SHARE
    misplaced = hidden > _MOSTLY_HIDDEN * fit.error
    rules = {
        Cause.NONE: good & ((noise & ~misplaced) | task.object.smooth | (fit.error < _NEGLIGIBLE_ERROR)),
        Cause.AMBIGUITY: (~limits.unique & (~sparse | (limits.slack >= 1))) | fit.contested,
        Cause.STEPS: ~good & ~noise & ((status == Status.UNFINISHED) | (status == Status.OUT_OF_STEPS)),
        Cause.BAD_FRAME: jnp.asarray(bad_frame),
        Cause.NOT_SMOOTH: jnp.asarray(task.object.smooth),
        Cause.MASK_NOT_FOUND: ~good & ~noise & ~task.mask.known & (not task.mask.designed),
        Cause.SPARSITY: sparse,
        Cause.MISPLACED_MASK: misplaced,
        Cause.TIGHT_BOUND: ~noise & ~loose & (fit.pressed > jnp.where(good, _SLIGHTLY_PRESSED, _PRESSED)),
        Cause.LOOSE_BOUND: (loose | (~good & ~noise & evidence.admits_twin(limits))) & task.mask.designed,
        Cause.STRAY_LIGHT: smooth,
        Cause.NOISE: noise | fit.overfitted | (with_dark > _MOSTLY_DARK * fit.residuals[0]),
        Cause.BENCH: good | fit.confirmed | (limits.slack == 0),
    }
    return jnp.select(list(rules.values()), [jnp.int32(cause) for cause in rules], jnp.int32(Cause.SEARCH))
