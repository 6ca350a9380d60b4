"""How well a problem's data can determine its answer, before any fit. Solvers and the verdict draw their own lines."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from pumjax._core.arithmetic import mean_where, root, unit
from pumjax._core.arrays import xp
from pumjax._core.shapes import Array, Flag, Scalar
from pumjax.model.data import Data
from pumjax.model.laws.mask_law import MaskLaw
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.optics.interface import Sampling

_LEAST_SURPLUS = 0.2  # Of measured pixels over unknowns. With less, the constraint does the work.


class Determinacy(NamedTuple):
    """Facts of a problem."""

    unique: Flag
    """Whether it has none of its coupling's `flaws`."""
    needs_prior: Flag
    """Whether the data alone leave several answers, and a prior is there to choose."""
    freedom: Scalar
    """Unknowns for each measured pixel."""
    mask_in_use: Bool[Array, "*mask"]
    all_in_view: Flag
    """Whether the detector looks at every pixel of the support."""
    diversity: Scalar
    """The share of the phase circle that the first mask's phases cover: about the paper's γ."""

    @property
    def surplus(self) -> Scalar:
        """The share of the noise that a fit leaves in its misfit. Each unknown takes up that of one pixel."""
        return xp.maximum(1 - self.freedom, _LEAST_SURPLUS)


def determinacy_of(data: Data, sampling: Sampling, mask: MaskLaw, object: ObjectLaw) -> Determinacy:
    """Gather the facts."""
    coupling, measured = data.model.coupling, xp.asarray(xp.count_nonzero(data.measured), data.target.dtype)
    seen = (object.inverse_illumination(coupling.light_on_object(mask.nominal)) > 0) & sampling.in_view

    def is_unique(smooth: bool) -> Flag:
        flaws = coupling.flaws(mask, object, measured, sampling, smooth)
        return ~functools.reduce(xp.logical_or, flaws.values(), np.bool_(False))

    has_prior, in_use = object.prior is not None, coupling.mask_pixels_in_use(seen)
    phases = unit(mask.nominal[0])
    mean_phase = root(mean_where(phases.real, in_use) ** 2 + mean_where(phases.imag, in_use) ** 2)
    return Determinacy(
        unique=is_unique(has_prior or object.smooth),
        needs_prior=~is_unique(object.smooth) if has_prior else np.bool_(False),
        freedom=coupling.unknown_count(mask, object, seen) / measured,
        mask_in_use=in_use,
        all_in_view=~object.on_support(~xp.asarray(sampling.in_view)).any(),
        diversity=root(1 - mean_phase * mask.designed),
    )
