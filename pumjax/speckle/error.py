"""The error of a phase that rays have given, in each pixel, and the verdict on it.

Three terms add up. The misfit is fitted again with random signs. Detail that rays cannot follow leaves fringes. And
where the speckle is lost, the slope is unknown. Their factors were fitted to the true errors of 900 benches of
``benchmarks/speckle_bench.py``, and so include what the smoothing and diffraction lose.
"""

import math
from typing import NamedTuple

import numpy as np

from pumjax._core.arithmetic import mean_where, root
from pumjax._core.arrays import first_of, on_host, xp
from pumjax._core.random import signs
from pumjax._core.shapes import Count, Scalar
from pumjax.evidence.result import Cause, Verdict
from pumjax.evidence.verdict import MOST_ERROR
from pumjax.solvers.fit import Status
from pumjax.speckle.filters import block_sums, less_plane, spread_out
from pumjax.speckle.integration import newton_step, normal_product
from pumjax.speckle.leftover import Leftover
from pumjax.speckle.method import Bending, spread_of
from pumjax.speckle.pairs import Pairs
from pumjax.speckle.rays import Equations, Map

_COARSE_SIDE = 64  # The noise is drawn on a grid of about so many cells a side, since slow cosines hold most of it.
_DRAWS, _DRAW_STEPS = 12, (40, 0.05)  # With the most steps of conjugate gradients, and their tolerance.
_NOISE, _NOT_NOISE = 2, 9  # Times the variance of those draws, for a misfit that is white, and for one that is not.
_STRUCTURE = 0.045  # In square radians, for fringes as strong as the speckle.
_ALIKE = 0.85  # The speckle counts as lost by as much as its correlation falls below this.
# In pixels⁴ for the rays that this misplaces, in square radians for its fringes, and in the phase's own variance for a
# peak that it hides.
_LOST = 16, 4.5, 0.3
_NOISE_WHITENESS = 0.9  # A change of the speckle that is less white is not just noise.
_FAILED_LIKENESS = 0.5  # A fit has failed if the speckle's mean correlation is below this.


class Trust(NamedTuple):
    """How far to trust a phase. The fields have the names of `Result`."""

    phase_error: Map
    error_estimate: Scalar
    phase_rms_error: Scalar
    verdict: Count
    cause: Count

    @classmethod
    def unjudged(cls, phase: Map, status: Count) -> "Trust":
        """Return what stands for it without a verdict."""
        verdict = first_of((status == Status.NON_FINITE, Verdict.FAILED), otherwise=Verdict.UNJUDGED)
        return cls(0 * phase, 0 * phase[0, 0], 0 * phase[0, 0], verdict, np.int32(Cause.NONE))


def trust_in(pairs: Pairs, state: Bending, equations: Equations, left: Leftover, status: Count) -> Trust:
    """Judge a fit. The relative error is over the larger of 1 rad and the phase's own spread."""
    per_shift = 1 / xp.prod(on_host(pairs.reach))  # The square of the phase that shifts one pixel's speckle by a pixel.
    colour, spread = xp.clip(1 - left.whiteness, 0, 1), spread_of(state.phase)
    terms = (
        (_NOISE + colour * (_NOT_NOISE - _NOISE)) * _variance_from_misfit(pairs, equations, state.smoothing),
        _STRUCTURE * xp.maximum(left.structure, 0),
        (_LOST[0] * per_shift + _LOST[1] + _LOST[2] * spread**2) * xp.clip(_ALIKE - left.likeness, 0, 1),
    )
    noise, detail, lost = (mean_where(term, left.lit) for term in terms)
    radians = root(noise + detail + lost)
    error, finished = radians / xp.maximum(spread, 1), status == Status.CONVERGED
    failed = ~(mean_where(xp.minimum(left.likeness, 1), left.lit) > _FAILED_LIKENESS) | (status == Status.NON_FINITE)
    good = (error < MOST_ERROR) & finished
    verdict = first_of((failed, Verdict.FAILED), (good, Verdict.GOOD), otherwise=Verdict.DOUBTFUL)
    causes = {
        Cause.NONE: good & ~failed,
        Cause.SPECKLE_LOST: failed | (lost > xp.maximum(noise, detail)),
        Cause.STEPS: ~finished,
        Cause.FINE_DETAIL: left.whiteness < _NOISE_WHITENESS,
    }
    cause = first_of(*((holds, cause) for cause, holds in causes.items()), otherwise=Cause.NOISE)
    return Trust(root(sum(terms)), error, radians, verdict, cause)


def _variance_from_misfit(pairs: Pairs, equations: Equations, smoothing: Scalar) -> Map:
    """Return the variance of the phase, less a plane, if the misfit is fitted again with random signs."""
    cell = max(round(math.prod(pairs.shape) ** 0.5 / _COARSE_SIDE), 2)
    *matrix, down, across = (block_sums(x, cell) for x in on_host(equations))
    # Misfits within a window are alike, and so share a sign. The fit has taken half of their power.
    block, shape = -(-2 * pairs.radius // cell), down.shape
    drawn = signs(np.uint32(0), (_DRAWS, *(-(-side // block) for side in shape)), pairs.real)
    drawn = 2**0.5 / cell * drawn.repeat(block, 1).repeat(block, 2)[:, : shape[0], : shape[1]]
    coarse = Equations(*(x / cell**2 for x in matrix), down[None] * drawn, across[None] * drawn)  # type: ignore[call-arg]
    errors = newton_step(
        normal_product, xp.zeros_like(coarse.y), coarse, xp.maximum(smoothing / cell**2, 0.1), _DRAW_STEPS
    )
    middles = [cell * np.arange(side) + (cell - 1) / 2 for side in shape]
    return spread_out((less_plane(errors) ** 2).mean(axis=0), middles, pairs.shape)
