"""The verdict on a fit, without the truth, from the answers to three questions.

Is the answer unique (`Rivals`)? Is the misfit what the noise explains (`Remainder`)? How large is the error?
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pumjax._core.arrays import first_of, xp
from pumjax._core.shapes import Array, Count, Flag, Scalar
from pumjax.evidence.remainder import NEGLIGIBLE_RESIDUAL, Remainder
from pumjax.evidence.result import Verdict
from pumjax.evidence.uniqueness import Rivals

MOST_ERROR = 0.1  # No image is good whose error is estimated above this.
_STANDS_OUT = 2  # Times the least error in a series. Where all objects are poor, none is to blame.
_FAILED_ERROR = 0.375  # A fit has failed if it leaves structure, and its error is estimated above this.
_MOSTLY_NOISE = 0.1  # The most structure in a misfit that counts as noise.
_CLEAR_LEAD = 1 / 3  # A fit that leaves this share of a wrong image's residual is no wrong image, whatever its misfit.
_LEAD_WHERE_LIT = 1 / 2  # Nor has one failed whose lit pixels leave this share, whatever haze fills the dark ones.
_FAR_AHEAD = 1 / 8  # A fit that leaves this share explains the frames. If its error is large, they show too little.
_TWIN_PRESSES = 0.15  # A twin puts more of the light on the bound than this times the closed share of the phase circle.
_AGREEMENT = 0.1  # Two starts whose objects differ by less have found the same one.
_CONFLICT, _EQUAL_FIT, _PERFECT_FIT = 0.3, 1.2, 1e-4  # Starts this far apart that fit this alike are two answers.
_FREE_RESIDUAL = (4, 0.02)  # Withheld pixels may fit this many times worse than the others, plus this much.


class Evidence(NamedTuple):
    """What is known of a fit."""

    rivals: Rivals
    remainder: Remainder
    error: Scalar
    """In a series, that of its least certain object."""
    finished: Flag
    """Whether the method ended by its own rules."""
    residuals: Float[Array, " start"]
    """Its own, and then those of the other starts, rising."""
    repeated: Flag
    """Whether the method reached it twice."""
    free: Scalar | None
    """The residual of withheld pixels."""
    disagreement: Scalar | None
    """With the second-best start."""
    pressed: Scalar
    """See `Result.pressed`."""
    spoiled: Flag
    """Whether an object of a series has a bad frame, and so none to rest on."""
    lit_residual: Scalar | None
    """Under read noise, the residual without the dark pixels."""

    @property
    def is_noise(self) -> Flag:
        """Whether the misfit is noise."""
        return (self.remainder.structure < _MOSTLY_NOISE) & ~self.remainder.mosaic

    @property
    def confirmed(self) -> Array:
        """Whether another attempt or start found the same object."""
        return xp.asarray(self.repeated) | (False if self.disagreement is None else self.disagreement < _AGREEMENT)

    @property
    def contested(self) -> Array:
        """Whether another start found another object that fits as well."""
        if self.disagreement is None:
            return np.bool_(False)
        equal = self.residuals[1] < xp.maximum(_EQUAL_FIT * self.residuals[0], _PERFECT_FIT)
        return equal & ~(self.disagreement < _CONFLICT)

    @property
    def overfitted(self) -> Array:
        """Whether withheld pixels fit far worse than the others."""
        if self.free is None:
            return np.bool_(False)
        return ~(self.free < _FREE_RESIDUAL[0] * self.residuals[0] + _FREE_RESIDUAL[1])


def too_dim(errors: Float[Array, " frame"]) -> Bool[Array, " frame"]:
    """Mark the objects of a series whose estimated errors are too large, and stand out."""
    return errors > xp.maximum(_STANDS_OUT * errors.min(), MOST_ERROR)


def verdict_of(fit: Evidence, smooth: bool) -> Count:
    """Return the `Verdict`. The error estimate of an object that was taken as ``smooth`` has weighed its misfit."""
    rivals, residual, failed = fit.rivals, fit.remainder.residual, ~(fit.error < _FAILED_ERROR)
    good = fit.finished & rivals.unique & ~fit.contested & (fit.error < MOST_ERROR)
    if not smooth:
        # Where wrong images nearly fit, noise can hide their misfit. Then a second start must agree, and not press
        # on the bound as a twin does.
        settled = ~rivals.loose | (fit.confirmed & (fit.pressed < _TWIN_PRESSES * (1 - rivals.slack)))
        beats_rivals = (residual < _CLEAR_LEAD * rivals.residual) | (fit.is_noise & settled & ~rivals.faint_twin)
        good &= beats_rivals & ~fit.overfitted & ~fit.remainder.mosaic & ~fit.spoiled
        failed &= ~(residual < _FAR_AHEAD * rivals.residual)
        failed = ~fit.is_noise & (failed | (residual > xp.maximum(rivals.residual, NEGLIGIBLE_RESIDUAL)))
        if fit.lit_residual is not None:
            failed &= ~(fit.lit_residual < _LEAD_WHERE_LIT * rivals.residual)
    return first_of((good, Verdict.GOOD), (~failed, Verdict.DOUBTFUL), otherwise=Verdict.FAILED)
