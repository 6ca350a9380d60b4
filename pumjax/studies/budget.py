"""How a bench's error falls with the light: the photons that a wanted error needs, and what sampling costs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MOST_PHOTONS, _FEWEST_PHOTONS = 1e9, 1e-2  # For each pixel. No detector counts more in a useful time.
_CLOSE = 0.01  # Of the wanted error.
_MOST_TRIALS = 12
_MORE_LIGHT = 100  # Times the photons, which would leave a tenth of an error that is set by light alone.


class Budget(NamedTuple):
    """What light buys on a bench."""

    error: float
    with_more_light: float
    """The error with a hundred times the photons."""
    ideal: float
    """That of as many frames through known masks, with every speckle resolved and caught."""
    photons_needed: float | None
    """None if no light gives the wanted error."""


def budget_of(bound: Callable[[float], float], photons: float, wanted: float, unknowns_per_frame: float) -> Budget:
    """Evaluate a ``bound`` as a function of the photons. ``unknowns_per_frame`` counts real ones, for each pixel."""
    # A count's root has the variance 1/4, and shows half of a change of the field.
    ideal = math.sqrt(unknowns_per_frame / (2 * photons))
    return Budget(bound(photons), bound(_MORE_LIGHT * photons), ideal, _photons_for(bound, photons, wanted))


def _photons_for(bound: Callable[[float], float], photons: float, wanted: float) -> float | None:
    """Each trial assumes that the error falls as the root of the photons. It never falls faster, so none overshoots."""
    for _ in range(_MOST_TRIALS):
        if abs((excess := bound(photons) / wanted) - 1) < _CLOSE or (excess < 1 and photons <= _FEWEST_PHOTONS):
            break
        if excess > 1 and photons >= _MOST_PHOTONS:
            return None
        photons = float(np.clip(photons * excess**2, _FEWEST_PHOTONS, _MOST_PHOTONS))
    return photons
