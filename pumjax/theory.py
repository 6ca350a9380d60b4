"""What the paper proves about uniqueness."""

import math
from typing import Any

from pumjax import checks
from pumjax.checks import AnyArray
from pumjax.optics.interface import Sampling
from pumjax.optics.scan import Scan
from pumjax.priors.constraints import Constraint
from pumjax.priors.smoothness import likeness

__all__ = ["log_failure_bound", "uncertainty_ratio", "uniqueness_probability"]


class UniquenessWarning(UserWarning):
    """The data cannot single out one object, so a perfect fit may still be a wrong image."""


def uncertainty_ratio(delta: float, gamma: float = 1.0) -> float:
    """Return the uncertainty-to-diversity ratio δ/γ, for mask phases uniform on ``[−γπ, γπ)``."""
    checks.between("delta", delta, 0, 1)
    checks.between("gamma", gamma, 0, 1)
    return float(delta) / float(gamma) if gamma else math.inf


def log_failure_bound(
    constraint: Constraint, pixels: int, nonzero: int, delta: float, gamma: float = 1.0, patterns: int = 1
) -> float:
    """Return the natural logarithm of the paper's bound on the chance that the answer is not unique.

    The bound is ``pixels · q^⌊nonzero/2⌋``, capped at 1. It underflows for any real image, hence the log.

    ========================================  ==========================================
    non-negative                              q = δ/γ (the remark on Theorem 1)
    real                                      q = 2δ/γ (Theorem 1)
    complex, with a second, known pattern     q = δ/γ (Theorem 2)
    sector, one known mask with γ = 1         q = width/2π (Proposition 2)
    anything else                             no guarantee: q = 1
    ========================================  ==========================================
    """
    checks.count("pixels", pixels)
    checks.count("patterns", patterns)
    checks.count("nonzero", nonzero, 0)
    checks.between("nonzero", nonzero, 0, pixels, "It counts the object's nonzero pixels.")
    q = uncertainty_ratio(delta, gamma)
    if patterns == 1:
        if constraint.arc is not None and delta == 0 and gamma == 1:
            q = constraint.arc
        else:
            q = q * len(constraint.rays) if constraint.rays else 1
    if q >= 1 or nonzero < 3:  # Fewer than three pixels lie on a line, which the theorems exclude.
        return 0.0
    return min(0.0, math.log(pixels) + nonzero // 2 * math.log(q)) if q else -math.inf


def uniqueness_probability(
    constraint: Constraint, pixels: int, nonzero: int, delta: float, gamma: float = 1.0, patterns: int = 1
) -> float:
    """Return the paper's lower bound on the chance of a unique answer. See `log_failure_bound`."""
    return abs(math.expm1(log_failure_bound(constraint, pixels, nonzero, delta, gamma, patterns)))


_RANDOM_GRAIN = 0.7  # Behind a mask whose neighbours are more alike than this, a smooth object has a smooth twin.
TOO_FEW = "it has more unknowns than measured pixels. Sample finer, or add a support or a pattern."


def flaws(
    constraint: Constraint,
    mask: AnyArray,
    delta: AnyArray,
    support: AnyArray,
    measured: AnyArray,
    sampling: Sampling,
    smooth: bool,
) -> dict[str, Any]:
    """Map each reason why a problem may have no unique answer to whether it holds, in NumPy or traced.

    ``mask`` and ``delta`` are stacks, ``support`` may be None, and ``measured`` counts detector pixels.
    A ``smooth`` object behind a random mask has a rough twin, which a prior can tell from it.
    """
    xp = checks.namespace(mask, delta, support, measured, sampling)
    inside = (mask != 0).any(axis=0) & (True if support is None else support) & sampling.in_view
    least, rays = delta.min(axis=0), len(constraint.rays)

    def mostly(holds: AnyArray) -> AnyArray:
        return 2 * (holds & inside).sum(dtype=delta.dtype) > inside.sum(dtype=delta.dtype)

    first = xp.asarray(mask).reshape(len(mask), -1)[:, xp.argmax(inside)].reshape(-1, *[1] * inside.ndim)
    uniform = ((abs(mask - first) <= 1e-5 * abs(first)) | ~inside[None]).all()
    return {
        f"delta must stay below {1 / max(rays, 1):g} for this constraint. Add a pattern with a known mask.": (
            mostly(least * rays >= 1)
        ),
        "a complex object absorbs the mask's phase error unless one pattern's mask is known exactly. "
        "Add such a pattern (one without a mask will do), or constrain the object to be real.": (
            mostly(least > 0) & (not rays)
        ),
        "one pattern cannot tell this complex object from its twin. Add a pattern with another mask or distance, "
        "or for a smooth object behind a random mask use the prior Smooth().": (
            len(mask) == 1 and not constraint.excludes_twin and (not smooth or _grain(mask) > _RANDOM_GRAIN)
        ),
        "with delta 1 a pattern says nothing of a complex object's phase, and the one other cannot tell it from its "
        "twin. Give a smaller delta, or 'auto'.": (
            mostly((delta < 1).sum(axis=0) < 2) & (len(mask) > 1 and not constraint.excludes_twin)
        ),
        "uniform masks cannot tell the object from its twin or its shifts. Use a random mask, or several distances.": (
            uniform & xp.logical_not(sampling.varied) & (not (sampling.curved and constraint.excludes_twin))
        ),
        TOO_FEW: measured * sampling.independent < unknowns(constraint, delta, inside),
    }


def scan_flaws(scan: Scan, constraint: Constraint, delta: AnyArray, measured: AnyArray) -> dict[str, Any]:
    """Like `flaws`, where all patterns share one mask."""
    uncertain = (delta.max() > 0) | scan.free_modulus
    return {scan.flaw: uncertain & bool(scan.flaw), TOO_FEW: measured < scan_unknowns(scan, constraint, delta)}


def scan_unknowns(scan: Scan, constraint: Constraint, delta: AnyArray) -> AnyArray:
    """Like `unknowns`. An object that moves has at most as many lit pixels as the patches together."""
    patch, moving = (
        math.prod(scan.patch_shape),
        min(math.prod(scan.moving_shape), len(scan.shifts) * math.prod(scan.patch_shape)),
    )
    mask, f = (moving, patch) if scan.moves_mask else (patch, moving)
    return constraint.unknowns * f + ((delta > 0).mean(dtype=delta.dtype) + scan.free_modulus) * mask


def _grain(mask: AnyArray) -> AnyArray:
    return likeness(mask / abs(mask).max())


def unknowns(constraint: Constraint, delta: AnyArray, inside: AnyArray) -> AnyArray:
    """Count the real numbers to be found, for an object that is nonzero at most ``inside``."""
    return constraint.unknowns * inside.sum(dtype=delta.dtype) + ((delta > 0) & inside[None]).sum(dtype=delta.dtype)
