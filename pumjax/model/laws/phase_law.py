"""How far a mask's phase may stray from its design: a hard bound, or a soft one that the data can overrule."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool

from pumjax._core.arithmetic import angle, clip_phase, inverse_root, phasor, ratio, root, unit
from pumjax._core.arrays import xp
from pumjax._core.shapes import Array, Flag, Masks, OnMasks, Scalar
from pumjax.model.laws.constraints import Constraint

# These stand in for delta="auto" in the search. Narrower resists large errors, and wider leaves more wrong fits.
_AUTO_BOUND, _AUTO_BOUND_WITH_AXIS = 0.3, 0.4
_EVEN_KURTOSIS = 2.1  # An even law has 1.8, and a Gaussian cut at three spreads 2.8. Noise raises the first.
_CORE_WIDTHS = 3  # Errors beyond this many spreads count as outliers, such as dead pixels.


def auto_bound(constraint: Constraint) -> float:
    """Return the bound that guides the search where none is known."""
    return _AUTO_BOUND_WITH_AXIS if constraint.axis else _AUTO_BOUND


def phase_spread(correction: Masks, light: OnMasks) -> Scalar:
    """Return the root mean square of the corrections' phases in radians, weighted by the light."""
    return root(ratio(xp.sum(light * angle(correction) ** 2), xp.sum(light)))


class Core(NamedTuple):
    """What a fit has learned of the phase errors, without their outliers."""

    spread: Scalar
    even: Flag
    """Whether they are nearer to an even law, whose sharp edge says more than a Gaussian would."""


class Clip(NamedTuple):
    """The rule of a hard bound for one step: a phase beyond it moves to its edge."""

    edge: Masks
    """``exp(iδπ)``, the end of the arc that a mask's correction may lie on."""

    def correction(self, wanted: Masks, light: OnMasks) -> Masks:
        """Return the likeliest correction ``e^{iθ}``, where the data ask for the phase of ``wanted``.

        ``light`` is the exit waves' squared modulus, which says how sure the data are.
        """
        return clip_phase(wanted, self.edge)


class Pull(NamedTuple):
    """The rule of a soft bound: a Gaussian with heavy tails pulls a phase back. That pull vanishes with the misfit."""

    hard: Clip
    """For the masks that have a hard bound."""
    unbounded: Bool[Array, "masks ..."]
    free: OnMasks
    """Phases up to this angle are left alone."""
    spread: Scalar
    """The Gaussian's standard deviation, in radians."""
    variance: Scalar
    """The noise's, in an exit wave."""
    strongest: Scalar
    """The most that a phase is pulled back, in standard deviations of that noise."""

    def correction(self, wanted: Masks, light: OnMasks) -> Masks:
        """See `Clip.correction`."""
        asked = angle(wanted)
        beyond = asked - xp.clip(asked, -self.free, self.free)
        doubt = ratio(self.variance, self.variance + 2 * light * self.spread**2)
        most = self.strongest * root(self.variance) * inverse_root(light)
        pulled = phasor(asked - xp.clip(doubt * beyond, -most, most))
        return xp.where(self.unbounded, pulled, self.hard.correction(wanted, light))


PhaseRule = Clip | Pull


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HardBound:
    """The phase error lies within ``±delta·π``. A known mask has delta 0, and a free phase has delta 1."""

    delta: OnMasks
    learns: ClassVar[bool] = False
    """Whether the errors' law is found from the fit."""

    @property
    def unbounded(self) -> ArrayLike:
        """Marks the masks whose errors may exceed ``delta``."""
        return np.False_

    @property
    def limit(self) -> OnMasks:
        """The bound that no error exceeds, in units of π."""
        return self.delta

    @property
    def even_variance(self) -> OnMasks:
        """That of errors that fill the bound evenly, in square radians."""
        return (np.pi * self.delta) ** 2 / 3

    @property
    def edge(self) -> Masks:
        """``exp(iπ·limit)``."""
        return phasor(np.pi * self.limit)

    def search_rule(self, opening: Scalar, variance: Scalar, strongest: Scalar) -> PhaseRule:
        """Return the rule under the share ``opening`` of the bound. See `Pull` for the other two."""
        return Clip(phasor(np.pi * self.delta * opening))

    def final_rule(self, core: Core, variance: Scalar, strongest: Scalar) -> PhaseRule:
        """Return the rule of a final fit, which knows the noise and the errors' core."""
        return Clip(phasor(np.pi * self.delta))

    def learn(self, core: Core, correction: Masks, light: OnMasks) -> Core:
        """Improve an estimate of the errors' core from a fit."""
        return core

    def mean_correction(self, correction: Masks, light: OnMasks) -> ArrayLike:
        """Return the phase by which each mask as a whole has drifted. No detector sees it."""
        return 1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SoftBound(HardBound):
    """``delta="auto"`` for some of the masks. For those, ``delta`` only guides the search."""

    auto: Bool[Array, "masks ..."]
    learns = True

    @property
    def unbounded(self) -> ArrayLike:
        return self.auto

    @property
    def limit(self) -> OnMasks:
        return xp.where(self.auto, 1, self.delta)

    def search_rule(self, opening: Scalar, variance: Scalar, strongest: Scalar) -> PhaseRule:
        bound = np.pi * self.delta * opening
        return Pull(Clip(phasor(bound)), self.auto, bound, xp.zeros_like(variance), variance, strongest)

    def final_rule(self, core: Core, variance: Scalar, strongest: Scalar) -> PhaseRule:
        free = xp.zeros_like(self.delta) + xp.where(core.even, math.sqrt(3) * core.spread, 0)
        hard = Clip(phasor(np.pi * self.delta))
        return Pull(hard, self.auto, free, xp.where(core.even, 0, core.spread), variance, strongest)

    def learn(self, core: Core, correction: Masks, light: OnMasks) -> Core:
        """Repeated with the fit, the spread falls to zero if noise explains the corrections: the mask is then exact."""
        phase = angle(correction)
        weight = xp.where(self.auto & (xp.abs(phase) <= _CORE_WIDTHS * core.spread), light, 0)
        spread = phase_spread(correction, weight)
        return Core(spread, xp.sum(weight * phase**4) < _EVEN_KURTOSIS * spread**4 * xp.sum(weight))

    def mean_correction(self, correction: Masks, light: OnMasks) -> ArrayLike:
        total = xp.sum(correction * light.astype(correction.dtype), tuple(range(1, correction.ndim)), keepdims=True)
        return xp.where(self.auto, unit(total), 1)
