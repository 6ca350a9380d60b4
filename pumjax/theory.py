"""What the paper proves about uniqueness."""

import math

from pumjax._core import checks
from pumjax.model.laws.constraints import Constraint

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
