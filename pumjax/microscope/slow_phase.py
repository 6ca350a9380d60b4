"""The slow phase, which a microscope's frames hardly show, and its share of the error.

A phase of frequency q gives a contrast that grows as q² times the pupil's curvature, or needs an LED within q of the
pupil's edge. What is slower stays near its start. Samples have about the same variance in each octave, so the slowest
octave that was seen says how much is missing.
"""

import dataclasses

import numpy as np

from pumjax._core.arithmetic import abs2, root, unit
from pumjax._core.arrays import xp
from pumjax.evidence.result import Cause, Result, Verdict
from pumjax.evidence.verdict import MOST_ERROR
from pumjax.model.couplings.tilts import Tilts

_SLOWEST = 0.075  # In apertures: the q that the passes still find at 1 rad of aberration, by simulation.
_NEAR_EDGE = 0.1  # In apertures. Among the LEDs of a usual array, some lie so near to the edge.


def with_slow_phase(result: Result, tilts: Tilts) -> Result:
    """Return the result with that error in its estimate and its verdict."""
    if result.error_estimate is None or result.aberration is None:
        return result
    f, aperture = result.object, tilts.cycles * tilts.na / tilts.fine
    down, across = (np.fft.fftfreq(side).astype(aperture.dtype) / aperture[i] for i, side in enumerate(f.shape))
    q, strength = root(down[:, None] ** 2 + across[None] ** 2), root((result.aberration[3:] ** 2).sum())
    seen = _SLOWEST / xp.maximum(root(strength), _SLOWEST / _NEAR_EDGE)
    variance = xp.where((q > seen) & (q <= 2 * seen), abs2(xp.fft.fft2(unit(f)) / f.size), 0).sum()
    lost = variance * xp.maximum(xp.log2(seen / xp.minimum(down[1], across[1])), 0)
    estimate = root(result.error_estimate**2 + lost)
    return dataclasses.replace(
        result,
        error_estimate=estimate,
        verdict=xp.where(estimate > MOST_ERROR, xp.minimum(result.verdict, np.int32(Verdict.DOUBTFUL)), result.verdict),
        cause=xp.where(lost > result.error_estimate**2, np.int32(Cause.SLOW_PHASE), result.cause),
    )
