"""How well a problem's data can determine its answer, before any fit. Solvers and the verdict draw their own lines."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from pumjax._core.arithmetic import ratio, root, unit
from pumjax._core.shapes import Flag, OnMasks, Scalar
from pumjax.problem.parts import Parts

_LEAST_SURPLUS = 0.2  # Of measured pixels over unknowns. With less, the constraint does the work.
_MOST_WEAKNESS = 0.8  # A mask of little diversity counts as at most this weak, unless its bound is looser still.


class Determinacy(NamedTuple):
    """Facts of a problem."""

    unique: Flag
    """Whether it has none of its coupling's `flaws`."""
    needs_prior: Flag
    """Whether the data alone leave several answers, and a prior is there to choose."""
    freedom: Scalar
    """Unknowns for each measured pixel."""
    mask_in_use: Bool[Array, "*mask"]
    diversity: Scalar
    """The share of the phase circle that the first mask's phases cover: about the paper's γ."""

    @property
    def surplus(self) -> Scalar:
        """The share of the noise that a fit leaves in its misfit. Each unknown takes up that of one pixel."""
        return jnp.maximum(1 - self.freedom, _LEAST_SURPLUS)


def determinacy_of(parts: Parts) -> Determinacy:
    """Gather the facts."""
    coupling, sampling, real = parts.coupling, parts.bench.sampling(), parts.readings.dtype
    seen, measured = (parts.inverse_illumination() > 0) & sampling.in_view, jnp.sum(parts.data.measured, dtype=real)

    def is_unique(smooth: bool) -> Flag:
        flaws = coupling.flaws(parts.mask, parts.object, measured, sampling, smooth)
        return ~functools.reduce(jnp.logical_or, flaws.values(), jnp.bool_(False))

    has_prior, in_use = parts.object.prior is not None, coupling.mask_pixels_in_use(seen)
    phases = unit(parts.mask.nominal[0])
    mean_phase = root(jnp.mean(phases.real, where=in_use) ** 2 + jnp.mean(phases.imag, where=in_use) ** 2)
    return Determinacy(
        unique=is_unique(has_prior or parts.object.smooth),
        needs_prior=~is_unique(parts.object.smooth) if has_prior else jnp.bool_(False),
        freedom=coupling.unknown_count(parts.mask, parts.object, seen) / measured,
        mask_in_use=in_use,
        diversity=root(1 - mean_phase * parts.mask.designed),
    )


def slack_and_weakness(parts: Parts, facts: Determinacy, delta: OnMasks) -> tuple[Scalar, Scalar]:
    """Return the share of the phase circle that a bound leaves open, and how nearly wrong images then fit (0 to 1)."""
    rays = len(parts.object.constraint.rays)
    # A real object rests on its best-known mask. A complex one has that mask for a reference, and rests on the next.
    bound = rays * delta.min(axis=0) if rays else delta.max(axis=0) if len(delta) <= 2 else jnp.sort(delta, axis=0)[1]
    mean = jnp.mean(jnp.broadcast_to(bound, facts.mask_in_use.shape), where=facts.mask_in_use)
    slack = parts.coupling.felt_slack(jnp.minimum(mean, 1))
    if not rays:
        return slack, slack**2
    return slack, jnp.clip(ratio(slack, facts.diversity), slack, jnp.maximum(slack, _MOST_WEAKNESS))
