"""The likeliest reason why a fit is not better."""

from pumjax._core.arrays import first_of, xp
from pumjax._core.shapes import Count, Scalar
from pumjax.evidence.result import Cause, Verdict
from pumjax.evidence.verdict import MOST_ERROR, Evidence
from pumjax.problem.task import Task

_PRESSED = 0.3  # Of the light, on the mask's bound. A tight bound presses more, and failed searches seldom do.
_SLIGHTLY_PRESSED = 0.12  # Enough to blame the bound for what a good fit leaves.
_TWIN_SLACK = 0.55  # Under a looser bound a search can end on the twin image, whose misfit has structure.
_FINE_SHARE = 0.9  # Of a misfit's norm. Noise and speckle keep more when the smooth part is taken out.
_MOSTLY_HIDDEN = 0.8  # Of the estimated error. With this share, a misplaced mask outweighs all else.
_NEGLIGIBLE_ERROR = 0.01  # A good image this close needs no advice.


def likeliest_cause(task: Task, fit: Evidence, verdict: Count, hidden: Scalar) -> Count:
    """Return the first `Cause` that the evidence bears out. ``hidden`` is the error from a misplaced mask."""
    rivals, remainder, noise, good = fit.rivals, fit.remainder, fit.is_noise, verdict == Verdict.GOOD
    misplaced, bad_frame = hidden > _MOSTLY_HIDDEN * fit.error, remainder.bad_frames.any()
    rules = {
        Cause.NONE: good & ((noise & ~misplaced & ~bad_frame) | task.object.smooth | (fit.error < _NEGLIGIBLE_ERROR)),
        Cause.MOSAIC: remainder.mosaic,
        Cause.AMBIGUITY: (~rivals.unique & (~rivals.sparse | (rivals.slack >= 1)))
        | fit.contested
        | (noise & rivals.faint_twin),
        Cause.STEPS: ~fit.finished & ~rivals.sparse & (~noise | (fit.error < MOST_ERROR)),
        Cause.BAD_FRAME: bad_frame,
        Cause.NOT_SMOOTH: xp.asarray(task.object.smooth),
        Cause.OBJECT_IN_BEAM: ~good & rivals.flat_object & (~noise | rivals.faint_twin),
        Cause.MASK_NOT_FOUND: ~good & ~noise & ~task.mask.known & (not task.mask.designed),
        Cause.SPARSITY: rivals.sparse,
        Cause.MISPLACED_MASK: misplaced,
        Cause.TIGHT_BOUND: ~noise & ~rivals.loose & (fit.pressed > xp.where(good, _SLIGHTLY_PRESSED, _PRESSED)),
        Cause.LOOSE_BOUND: (rivals.loose | (~good & ~noise & (rivals.slack >= _TWIN_SLACK))) & task.mask.designed,
        Cause.STRAY_LIGHT: remainder.fine_share < _FINE_SHARE,
        Cause.NOISE: noise | fit.overfitted,
        Cause.BENCH: good | fit.confirmed | (rivals.slack == 0),
    }
    return first_of(*((holds, cause) for cause, holds in rules.items()), otherwise=Cause.SEARCH)


def followed_advice(task: Task) -> tuple[str, ...]:
    """Return the names of the remedies that a problem has taken already, or cannot take."""
    taken = {
        "auto": task.mask.phase.learns,
        "prior": task.object.prior is not None,
        "empty": task.coupling.shows_mask_alone,
        "free_modulus": task.mask.free_modulus,
        "modes": task.coupling.mode_count > 1 or not task.coupling.shifts_object,
    }
    return tuple(name for name, holds in taken.items() if holds)
