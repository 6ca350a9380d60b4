"""The object as an unknown: a constraint, with its support and its prior."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
from jaxtyping import Bool

from pumjax._core.arithmetic import ratio, scale
from pumjax._core.arrays import xp
from pumjax._core.control import each
from pumjax._core.programs import program
from pumjax._core.shapes import Array, Object, OnObject, Scalar
from pumjax.model.laws.constraints import Constraint
from pumjax.model.laws.smoothness import Prior, likeness

USUAL_PRIOR_WEIGHT = 2.5  # Where none is given and none is tried. Pictures do best at 2 to 4.
_SMOOTH_SHARE = 1 / 16  # Of a smooth object's pixels, which count as unknowns. The others follow their neighbours.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ObjectLaw:
    """What is known of the object."""

    constraint: Constraint = field(metadata={"static": True})
    support: Bool[Array, "*object"] | None
    prior: Prior | None
    series: bool = field(default=False, metadata={"static": True})
    """Whether the first axis counts objects."""
    smooth: bool = field(default=False, metadata={"static": True})
    """Whether the data are too few for a value in each pixel, so that phase and modulus must vary slowly."""
    unit: Scalar | None = None
    """The caller's object over this one, if the constraint has a scale of its own."""

    def per_object(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """Apply a function of one object to the object, or to each of a series."""
        return each(function, *arrays) if self.series else function(*arrays)

    def of_one(self) -> "ObjectLaw":
        """Return a law that each object of a series obeys."""
        support = None if self.support is None else self.support.any(axis=0)
        return dataclasses.replace(self, support=support, series=False)

    @property
    def unknowns_per_pixel(self) -> float:
        """The mean number of real unknowns in a pixel."""
        return self.constraint.unknowns * (_SMOOTH_SHARE if self.smooth else 1)

    def least_likeness(self, f: Object) -> Scalar:
        """Return the `likeness` of the object, or of the roughest in a series."""
        return xp.min(self.per_object(likeness, f))

    @property
    def prior_weight(self) -> Scalar | float:
        """The prior's stated weight, or else the usual one. 0 without a prior."""
        if self.prior is None:
            return 0.0
        return USUAL_PRIOR_WEIGHT if self.prior.weight is None else self.prior.weight

    def on_support(self, values: Array) -> Array:
        """Return the values inside the support, and 0 outside it."""
        return values if self.support is None else xp.where(self.support, values, 0)

    def nearest(self, z: Object) -> Object:
        """Return the nearest allowed object."""
        unit = 1 if self.unit is None else self.unit
        f = self.constraint.nearest(z if self.unit is None else scale(z, unit)).astype(z.dtype)
        return self.on_support(f if self.unit is None else scale(f, 1 / unit))

    def mirrored(self, z: Object, share: Scalar | float = 1.0) -> Object:
        """Return an allowed object for a descent, with pixels beyond the edge of their set mirrored into it.

        A projected pixel would get no gradient again, and a mirrored one does. A ``share`` of 0 only projects.
        """
        f = self.nearest(z)
        return self.nearest(f + scale(f - z, share)) if self.constraint.axis else f

    @program
    def denoised(self, f: Object, sigma: Scalar) -> Object:
        """Return the allowed object that the prior sees behind noise of this standard deviation."""
        if (prior := self.prior) is None:
            return f
        return self.nearest(self.per_object(lambda one: prior.denoise(one, sigma), f))

    def inverse_illumination(self, light: OnObject) -> OnObject:
        """Return ``1/light``, and 0 outside the support and where no light falls."""
        return self.on_support(ratio(xp.ones_like(light), light))
