"""What a detector records of your own object, behind your own masks."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from pumjax._core import checks
from pumjax._core.arrays import xp
from pumjax._core.programs import kernel
from pumjax._core.shapes import Object, Readings, Scalar, Shape
from pumjax.model.couplings.coupling import Coupling, Estimate
from pumjax.model.forward import Bench
from pumjax.model.instrument import Instrument
from pumjax.model.optics.interface import Optics
from pumjax.problem.record import Origin
from pumjax.simulate.layout import Layout, arrange_bench
from pumjax.simulate.noise import count


def frames(
    f: Any,
    masks: Any,
    *,
    origin: Origin,
    photons: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    optics: Optics | None = None,
    pattern_shape: Shape | None = None,
    instrument: Instrument | None = None,
    mask_shifts: Any = None,
    object_shifts: Any = None,
    coupling: Coupling | None = None,
    series: bool = False,
    empty: bool = False,
    modes: int = 1,
) -> Array:
    """Return a stack of intensities, in the units of ``|masks·f|²``.

    Args:
        f: The object, or with ``series`` a stack of them.
        masks: The true masks: one, or a stack with one for each frame or for each of the ``modes``.
        origin: Where to put zero frequency: "center", as a camera has it, or "corner".
        photons: For each pixel of the object, in the mean frame. All frames have the same exposure. By default there
            is no noise.
        key: Draws the noise. By default ``jax.random.key(0)``.
        optics, pattern_shape, instrument, mask_shifts, object_shifts, coupling, series: See `measure`.
        empty: Add a frame with no object for each mask, at the end.
        modes: See `Problem.from_magnitudes`.
    """
    checks.choice("origin", origin, ("corner", "center"))
    sharing = {"mask_shifts": mask_shifts, "object_shifts": object_shifts, "coupling": coupling, "series": series}
    f, bench, layout = set_up(
        f, masks, instrument, modes, optics=optics, pattern_shape=pattern_shape, empty=empty, **sharing
    )
    light = exact_frames(bench, f)
    if photons is not None:
        check_photons(photons)
        light = kernel(count)(
            checks.key(key), light, counts_per_light(light[: layout.frames_with_object], bench, photons)
        )
    return jnp.fft.fftshift(light, range(1, light.ndim)) if origin == "center" else light


def set_up(
    f: Any, masks: Any, instrument: Instrument | None, modes: int, **geometry: Any
) -> tuple[Object, Bench, Layout]:
    """Check a caller's object, masks and geometry (see `arrange_bench`), and return the object on its bench."""
    kind = jax.dtypes.canonicalize_dtype(complex)
    f, masks = checks.picture(checks.array("f", f).astype(kind)), checks.mask(masks).astype(kind)
    checks.count("modes", modes)
    if modes > 1:
        checks.shaped("The stack of modes", masks, (modes, *masks.shape[-2:]))
    layout = arrange_bench(f.shape, masks.shape[modes > 1 :], **geometry)
    stack = xp.broadcast_to(masks, (modes * layout.coupling.mask_count, *layout.mask_shape))
    return f, layout.bench(stack, instrument, modes), layout


@kernel
def exact_frames(bench: Bench, f: Object) -> Readings:
    """Return the intensities with their origin at the corner."""
    model = bench.model()
    return model.propagator.restore(model.intensity(Estimate(f, bench.true_masks())))


def counts_per_light(light: Readings, bench: Bench, photons: ArrayLike) -> Scalar:
    """Return the gain that gives the mean frame so many photons for each pixel of an exit wave."""
    return math.prod(bench.wave_shape) * len(light) / light.sum() * photons


def check_photons(photons: Any) -> None:
    """Require one positive number."""
    checks.between("photons", photons, 1e-6, np.inf, "It counts them for each pixel of the object, such as 1e4.")
    checks.shaped("photons", checks.array("photons", photons), ())
