"""The error that an uncertain mask leaves in a real object across a gap. The misfit does not show it.

In contact, the object sets the modulus of the exit wave and the mask's errors its phase. A gap turns each frequency by
an angle, so the two mix. Where that angle is a quarter turn, only the size of the mask's errors tells them apart.
"""

import jax.numpy as jnp
import numpy as np

from pumjax.arithmetic import abs2, ratio, root
from pumjax.optics.physical import PhysicalOptics
from pumjax.shapes import Object, Scalar
from pumjax.task import Task
from pumjax.unknowns.smoothness import local_mean


def error_across_gap(task: Task, f: Object, spread: Scalar, in_contact: Scalar) -> Scalar:
    """Return the relative error, given the `mask_spread` and the error that the noise would leave with no gap."""
    optics, coupling = task.bench.optics, task.coupling
    shared = coupling.mask_count < coupling.frame_count  # Further frames then tell mask and object apart.
    if not isinstance(optics, PhysicalOptics) or optics.gap is None or shared or not task.object.constraint.rays:
        return in_contact
    sines = [optics.wavelength / optics.pixel[axis] * np.fft.fftfreq(f.shape[axis - 2]) for axis in (0, 1)]
    gap = task.bench.true_optics().gap
    mixed = jnp.sin(np.pi * gap / optics.wavelength * jnp.add.outer(sines[0] ** 2, sines[1] ** 2)) ** 2
    # Each frequency's inverse variance, in units of that in contact.
    certainty = 1 - mixed + mixed * ratio(in_contact, np.pi * spread) ** 2
    if not optics.mask_first:  # The search's guidance then keeps a frequency within the object's own spectrum.
        power = local_mean(abs2(jnp.fft.fft2(f.reshape(mixed.shape))))
        certainty += ratio(in_contact**2 * power.mean(), power)
    gain = jnp.maximum(root(jnp.mean(ratio(jnp.ones_like(certainty), certainty))), 1)
    return (in_contact * jnp.where(task.mask.phase.delta.min() > 0, gain, 1)).astype(in_contact.dtype)
