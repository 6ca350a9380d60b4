"""How far a mask's phase may stray: a hard bound, or a soft one that the data can overrule."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pumjax.arithmetic import abs2, clip_phase, inverse_root, negligible, phasor, ratio, root, unit
from pumjax.priors.constraints import Constraint

# These stand in for delta="auto" in the search. Narrower resists large errors, and wider leaves more wrong fits.
_AUTO_BOUND, _AUTO_BOUND_WITH_AXIS = 0.3, 0.4
_EVEN_KURTOSIS = 2.1  # An even law has 1.8, and a Gaussian cut at three spreads 2.8. Noise raises the first.
_CORE_WIDTHS = 3  # Errors beyond this many spreads count as outliers, such as dead pixels.


def auto_bound(constraint: Constraint) -> float:
    """Return the bound that guides the search where none is known."""
    return _AUTO_BOUND_WITH_AXIS if constraint.axis else _AUTO_BOUND


class SoftLaw(NamedTuple):
    """A Gaussian core with heavy tails, inside an optional dead zone. Its pull vanishes with the misfit."""

    where: Array
    """The patterns that follow this law. The others keep their hard bound."""
    free: Array
    """Phases up to this angle are left alone."""
    spread: Array
    """The core's standard deviation, in radians."""
    variance: Array
    """The noise's, in an exit wave."""
    pull: Array
    """The most that a phase is pulled back, in standard deviations of that noise."""


class MaskLaw(NamedTuple):
    """The law in force for one step."""

    edge: Array
    """``exp(iδπ)``, the end of the arc that a mask's correction may lie on."""
    soft: SoftLaw | None = None

    def turn(self, wanted: Array, light: Array) -> Array:
        """Return the likeliest correction ``e^{iθ}``, where the data ask for the phase of ``wanted``.

        ``light`` is the exit waves' squared modulus, which says how sure they are.
        """
        hard = clip_phase(wanted, self.edge)
        if (soft := self.soft) is None:
            return hard
        asked = angle(wanted)
        beyond = asked - jnp.clip(asked, -soft.free, soft.free)
        doubt = ratio(soft.variance, soft.variance + 2 * light * soft.spread**2)
        most = soft.pull * root(soft.variance) * inverse_root(light)
        return jnp.where(soft.where, phasor(asked - jnp.clip(doubt * beyond, -most, most)), hard)


def angle(z: Array) -> Array:
    """Return the phase, with a finite gradient at zero."""
    return jnp.arctan2(z.imag, jnp.where(negligible(abs2(z)), 1, z.real))


def mean_turn(turn: Array, light: Array) -> Array:
    """Return each pattern's mean correction. No detector sees it."""
    return unit(jnp.sum(turn * light.astype(turn.dtype), axis=tuple(range(1, turn.ndim)), keepdims=True))


def spread(turn: Array, light: Array) -> Array:
    """Return the root mean square of the corrections' phases in radians, weighted by the light."""
    return root(ratio(jnp.sum(light * angle(turn) ** 2), jnp.sum(light)))


class Core(NamedTuple):
    """The law of the errors without their outliers."""

    spread: Array
    even: Array
    """Whether it is nearer to an even law, whose sharp edge says more than a Gaussian would."""

    @property
    def edge(self) -> Array:
        """The bound of an even law, and 0 for any other."""
        return jnp.where(self.even, math.sqrt(3) * self.spread, 0)


def fit_core(turn: Array, light: Array, before: Core) -> Core:
    """Improve an estimate of the law.

    Repeated with the fit, its spread falls to zero if noise explains the corrections: the mask then counts as exact.
    """
    phase = angle(turn)
    weight = jnp.where(jnp.abs(phase) <= _CORE_WIDTHS * before.spread, light, 0)
    width = spread(turn, weight)
    return Core(width, jnp.sum(weight * phase**4) < _EVEN_KURTOSIS * width**4 * jnp.sum(weight))
