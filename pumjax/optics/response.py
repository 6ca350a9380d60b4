"""What an imperfect instrument makes of a designed mask, of the optics, and of the light on its detector."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.ndimage import map_coordinates

from pumjax import checks
from pumjax.arithmetic import Shape, abs2, modulus, phasor, ratio, root, scale
from pumjax.optics.instrument import Instrument
from pumjax.optics.interface import Optics
from pumjax.optics.physical import centred, turns
from pumjax.priors.mask_law import angle

_WRAP = 1e-5  # A phase this little below zero is a rounded zero, and not a full turn.
_MATRIX_SIDE = 512  # Up to here a matrix blurs faster than two FFTs.
_KERNEL_RADIUS = 5  # Of a Gaussian on whole pixels. It holds standard deviations up to about 2.


def misaligned(optics: Optics, instrument: Instrument | None, pattern_shape: Shape) -> Optics:
    """Return the optics at the instrument's distance and beam centre."""
    if instrument is None or not instrument.has("optics"):
        return optics
    one = jnp.ones_like(jnp.sum(instrument.distance if instrument.center is None else instrument.center))
    offset = jnp.zeros(2, one.dtype) if instrument.center is None else jnp.asarray(instrument.center)
    return optics.misaligned(one if instrument.distance is None else instrument.distance, offset, pattern_shape)


def realised_mask(instrument: Instrument, design: Array) -> Array:
    """Return the stack of masks that the light meets."""
    mask = _modulated(instrument, design)
    if instrument.moves_mask:
        mask = _placed(instrument, mask)
    if instrument.defocus is not None or instrument.astigmatism is not None:
        y, x = (place * 2 / max(mask.shape[1:]) for place in _places(mask))
        along, across = (0, 0) if instrument.astigmatism is None else instrument.astigmatism
        defocus = 0 if instrument.defocus is None else instrument.defocus
        mask = mask * phasor(defocus * (y**2 + x**2) + along * (y**2 - x**2) + across * 2 * y * x)[None]
    if instrument.exposure is not None:
        mask = scale(mask, jnp.sqrt(instrument.exposure).reshape(-1, *[1] * (mask.ndim - 1)))
    return _with_defects(instrument, "mask", mask)


def cancelled_share(instrument: Instrument, design: Array) -> Array:
    """Return the share of the light that is lost where a moved mask's pixels meet within one of the object's."""
    mask = _modulated(instrument, design)
    return jnp.maximum(1 - ratio(jnp.sum(abs2(_placed(instrument, mask))), jnp.sum(abs2(mask))), 0)


def _modulated(instrument: Instrument, design: Array) -> Array:
    """Return what an SLM shows."""
    mask = design
    if instrument.phase_depth is not None or instrument.crosstalk is not None:
        phase = (angle(design) + _WRAP) % (2 * jnp.pi) - _WRAP
        for axis in (1, 2) if instrument.crosstalk is not None else ():
            lines = jnp.pad(jnp.moveaxis(phase, axis, 0), [(_KERNEL_RADIUS,) * 2, (0, 0), (0, 0)], mode="symmetric")
            shifted = jnp.stack([lines[start:][: phase.shape[axis]] for start in range(2 * _KERNEL_RADIUS + 1)])
            phase = jnp.moveaxis(jnp.tensordot(_kernel(instrument.crosstalk), shifted, 1), 0, axis)
        mask = scale(phasor(phase * (1 if instrument.phase_depth is None else instrument.phase_depth)), modulus(design))
    if instrument.unmodulated is None:
        return mask
    return scale(mask, 1 - instrument.unmodulated) + (instrument.unmodulated * modulus(design)).astype(mask.dtype)


def _kernel(sigma: Array) -> Array:
    """Return a Gaussian on whole pixels."""
    offsets = np.arange(-_KERNEL_RADIUS, _KERNEL_RADIUS + 1).astype(sigma.dtype)
    weights = jnp.exp(-(offsets**2) / (2 * jnp.maximum(sigma, 0.05) ** 2))
    return weights / weights.sum()


def _places(mask: Array) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = (centred(n, mask.real.dtype) for n in mask.shape[1:])
    return rows[:, None] + 0 * columns[None], columns[None] + 0 * rows[:, None]


def _placed(instrument: Instrument, mask: Array) -> Array:
    """Move a mask of flat pixels, and average it over each of the object's."""
    y, x = _places(mask)
    down, right = (0, 0) if instrument.mask_shift is None else instrument.mask_shift
    turn = 0.0 if instrument.mask_rotation is None else instrument.mask_rotation
    size = 1 if instrument.mask_magnification is None else instrument.mask_magnification
    cos, sin = jnp.cos(turn) / size, jnp.sin(turn) / size
    source = [cos * (y - down) + sin * (x - right) - y[0, 0], cos * (x - right) - sin * (y - down) - x[0, 0]]
    return jnp.vectorize(lambda one: map_coordinates(one, source, 1, "nearest"), signature="(a,b)->(a,b)")(mask)


def detected(instrument: Instrument, light: Array) -> Array:
    """Return what the detector reads for a stack of intensities, with the origin at the corner."""
    if instrument.blur is not None or instrument.detector_rotation is not None:
        for axis in range(1, light.ndim):
            light = _along(instrument, light, axis)
    if any(defect.acts_on == "detector" for defect in instrument.defects.values()):
        axes, mean = tuple(range(1, light.ndim)), jnp.mean(light)
        light = mean * jnp.fft.ifftshift(
            _with_defects(instrument, "detector", jnp.fft.fftshift(light, axes) / mean), axes
        )
    return light if instrument.background is None else light + instrument.background


def _along(instrument: Instrument, light: Array, axis: int) -> Array:
    """Blur along one axis, and shear along it: two shears make a small rotation. The patterns count as periodic."""
    real, side = light.dtype, light.shape[axis]

    def on_axis(values: Array | np.ndarray, which: int) -> Array:
        return jnp.reshape(values, [-1 if index == which else 1 for index in range(light.ndim)])

    frequency, passed = np.fft.rfftfreq(side).astype(real), jnp.ones(side // 2 + 1, real)
    if instrument.blur is not None:
        whole = 0 if instrument.blur_shape is None else instrument.blur_shape
        passed = jnp.exp(-2 * (np.pi * instrument.blur * frequency) ** 2 * (1 - whole))
        if instrument.blur_shape is not None:
            waves = np.cos(2 * np.pi * np.outer(frequency, np.arange(-_KERNEL_RADIUS, _KERNEL_RADIUS + 1))).astype(real)
            passed *= waves @ _kernel(instrument.blur * root(instrument.blur_shape))
    if instrument.detector_rotation is None and side <= _MATRIX_SIDE:
        matrix = jnp.fft.irfft(passed, side)[np.subtract.outer(np.arange(side), np.arange(side)) % side]
        return jnp.moveaxis(jnp.tensordot(light, matrix, (axis, 1), precision=lax.Precision.HIGHEST), -1, axis)
    spectrum = scale(jnp.fft.rfft(light, axis=axis), on_axis(passed, axis))
    if instrument.detector_rotation is not None:
        other = 3 - axis
        offset = on_axis(np.fft.fftfreq(light.shape[other], 1 / light.shape[other]).astype(real), other)
        spectrum *= turns((other - axis) * instrument.detector_rotation * offset * on_axis(frequency, axis))
    return jnp.fft.irfft(spectrum, side, axis=axis)


def _with_defects(instrument: Instrument, part: str, stack: Array) -> Array:
    for name, defect in instrument.defects.items():
        if defect.acts_on == part:
            changed = jnp.asarray(defect.function(defect.value, stack))
            checks.shaped(f"the result of the defect {name}", changed, stack.shape)
            stack = changed.astype(stack.dtype)
    return stack
