"""Checking the objects and masks that a caller hands to a projector, or to a solve as its start."""

from typing import Any

from pumjax._core import checks
from pumjax._core.shapes import Masks, Object, Shape
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.couplings.separate import SeparateMasks
from pumjax.model.defects import Step
from pumjax.model.forward import Bench
from pumjax.model.optics.fft import FFT


def is_padded(bench: Bench) -> bool:
    """Tell whether the bench is the paper's, and so has a padded grid."""
    plain = isinstance(bench.optics, FFT) and not bench.instrument.acts_at(Step.OPTICS)
    return plain and isinstance(bench.coupling, SeparateMasks)


def check_own_masks(bench: Bench) -> None:
    """Refuse a bench whose exit waves are not the object times a mask of their own."""
    if not isinstance(bench.coupling, SeparateMasks):
        raise ValueError(
            "The paper's methods and projectors multiply the object by one mask for each pattern, so they cannot take "
            "a series, empty frames, shifts, another coupling, a gap or a bandwidth. Use solve with the default method."
        )


def iterate_shape(bench: Bench) -> Shape:
    """Return the shape of the paper's iterate."""
    return bench.pattern_shape if is_padded(bench) else bench.object_shape


def as_iterate(bench: Bench, f: Any, name: str = "the object") -> Object:
    """Return a caller's object or padded iterate in the bench's precision."""
    f = checks.array(name, f)
    checks.shaped(name, f, bench.object_shape, iterate_shape(bench))
    return f.astype(bench.design.dtype)


def stack_mask(like: Masks, mask: Any) -> Masks:
    """Return a caller's mask with the pattern axis, and the type of another stack."""
    mask = checks.array("mask", mask)
    checks.shaped("mask", mask, like.shape, *[like.shape[1:]] * (len(like) == 1))
    return mask.reshape(like.shape).astype(like.dtype)


def as_estimate(bench: Bench, f: Any, mask: Any) -> Estimate:
    """Check a caller's iterate and mask."""
    return Estimate(as_iterate(bench, f), stack_mask(bench.design, mask))
