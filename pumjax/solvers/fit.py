"""What a solver hands to the judge."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pumjax._core.shapes import Array, Count, Flag, Scalar
from pumjax.model.couplings.coupling import Estimate


class Status(enum.IntEnum):
    """Why a solve ended. Saved results hold these numbers, so they never change."""

    UNFINISHED = 0
    """Its callback stopped it, as Ctrl-C does on the command line."""
    CONVERGED = 1
    """It reached ``tol``, the limit of precision or of the noise, or the same fit twice."""
    STALLED = 2
    """It stopped gaining short of that."""
    OUT_OF_STEPS = 3
    NON_FINITE = 4


def has_finished(status: Count) -> Flag:
    """Tell whether a method ended by its own rules."""
    return (status == Status.CONVERGED) | (status == Status.STALLED)


class Smoothing(NamedTuple):
    """What a fit has found of an object that it took as smooth."""

    period: Scalar
    """In pixels. Finer detail of the phase is smoothed away."""
    error: Scalar
    """The relative error that this and the noise leave."""


class Answer(NamedTuple):
    """A method's allowed estimate, and what it found besides."""

    estimate: Estimate
    repeated: Flag = np.False_
    """Whether it reached that estimate twice, from independent starts."""
    floor: Scalar | None = None
    """See `Counts`."""
    prior_weight: Scalar | None = None
    unregularised: Estimate | None = None
    """The estimate before a prior was applied."""
    smoothing: Smoothing | None = None
    numbers: dict[str, Array] | None = None
    """Those of the instrument's numbers that the method has fitted."""


class Fit(NamedTuple):
    """How a run ended. Several starts add a leading axis."""

    answer: Answer
    steps: Count
    status: Count
    history: Float[Array, " step"]
