"""First guesses from the frames whose LEDs lie within the aperture.

To first order in the object's contrast O, the spectrum of such a frame is

    Ĩ_j(q) = P(k_j + q)·conj(P(k_j))·O(q) + conj(P(k_j − q))·P(k_j)·conj(O(−q))

So it fills two discs around ±k_j whatever the aberration, and those show where the array lies. And for any pupil P, a
small least-squares fit removes O from each q. Slow q see only small differences of the pupil's phase, so the search
for that phase starts with them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from pumjax._core.arithmetic import abs2, einsum, inner, mean_where, phasor, ratio, root, scale
from pumjax._core.arrays import concrete, take, xp
from pumjax._core.control import one_by_one, repeat, through
from pumjax._core.programs import kernel, program
from pumjax._core.shapes import Array, Scalar, Vector
from pumjax.microscope.zernike import zernikes
from pumjax.model.couplings.tilts import Tilts
from pumjax.model.defects import Numbers
from pumjax.solvers.linear import lbfgs

ORDER = 6  # Of the polynomials that are searched for. The passes find the rest.
_MOST_FRAMES, _MOST_SIDE = 32, 64  # Those nearest to the axis, and their middle.
_BRIGHT = 0.35  # Of the most light. The dark field has far less.
_SHIFT_REACH, _TURN_REACH = 0.3, 0.12  # In apertures; and in radians, or as a share of the height.
_TRIALS = 11  # Along each of two axes.
_ZOOMS = 1, 0.25, 0.25, 0.06  # Of the reach, in each round. The shift and the height depend on each other.
_WRONG_SIDE, _CLEAR = (
    5,
    0.005,
)  # The cost of an LED on the wrong side of the edge, for each aperture, from so near to it.
_EDGE = 0.05  # The width of a disc's edge, in apertures.
_SLOW_FREQUENCIES = 400  # The search needs no more q.
_SEARCHES = (
    ((2, 0.1), (3, 0.1), (4, 0.1), (4, 0.2), (4, 0.5), (6, 0.5)),
    ((2, 0.05), (4, 0.05), (4, 0.1), (4, 0.2), (4, 0.5), (6, 0.5)),
)
"""For each stage, its highest order and its reach of q in apertures. Either search alone loses one pupil in ten."""
_STAGE_STEPS = 20
_RIDGE = 1e-3  # For each frame. It keeps the two terms apart where they are nearly one.
_PULL = 1e-4  # On the squared defocus in radians, and more on higher terms, which few LEDs may leave open.


class BrightField(NamedTuple):
    """The frames nearest to the axis."""

    contrasts: Complex[Array, "frame q"]
    """Their spectra on half of the plane, and zeros for a dark frame."""
    is_bright: Float[Array, " frame"]
    frames: Array
    q: Float[Array, "q 2"]
    """In apertures."""
    level: Scalar
    """The root of their mean light, at an exposure of 1."""


def bright_field(tilts: Tilts, magnitudes: Float[Array, "frame y x"]) -> BrightField:
    """Take the frames as the camera has them, with −1 in unmeasured pixels."""
    nearest = xp.argsort(tilts.off_axis)[:_MOST_FRAMES]
    cuts = [max(n, (side - _MOST_SIDE) // 2) for n, side in zip(tilts.margins, magnitudes.shape[1:], strict=True)]
    y = take(magnitudes, nearest)[
        :, *(slice(cut, side - cut) for cut, side in zip(cuts, magnitudes.shape[1:], strict=True))
    ]
    mean = ratio((xp.maximum(y, 0) ** 2).sum(axis=(1, 2)), (y >= 0).sum(axis=(1, 2), dtype=y.dtype))
    level = mean if tilts.amplitudes is None else mean / take(tilts.amplitudes, nearest) ** 2
    is_bright = (level > _BRIGHT * level.max()).astype(y.dtype)
    window = np.outer(*(np.hanning(side + 2)[1:-1] ** 0.5 for side in y.shape[1:])).astype(y.dtype)
    contrasts = xp.where(y < 0, 0, ratio(y**2, mean[:, None, None]) - 1) * window[None] * is_bright[:, None, None]
    q = np.stack(np.meshgrid(np.fft.fftfreq(y.shape[1]), np.fft.rfftfreq(y.shape[2]), indexing="ij"), -1).reshape(-1, 2)
    spectra = xp.fft.rfft2(contrasts).reshape(len(y), -1)
    return BrightField(
        spectra,
        is_bright,
        nearest,
        q.astype(y.dtype) / (tilts.cycles * tilts.na)[None],
        root(mean_where(level, is_bright > 0)),
    )


def _inside(places: Float[Array, "... 2"]) -> Array:
    return jnp.clip((1 - root((places**2).sum(axis=-1))) / _EDGE + 0.5, 0, 1)


def array_found(tilts_on: Callable[[Numbers], Tilts], numbers: Numbers, seen: BrightField, turns: bool) -> Numbers:
    """Return the array's shift, and if it ``turns`` its turn and height, at which the discs cover the spectra."""
    stated = tilts_on(numbers)
    real, line = stated.na.dtype, np.linspace(-1, 1, _TRIALS)
    grid, tilts = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2).astype(real), stated.of_frames(seen.frames)
    shift, stretch = xp.zeros_like(stated.cycles), xp.zeros_like(stated.cycles)
    for zoom in _ZOOMS:
        trials = shift[None] + zoom * _SHIFT_REACH * stated.na * grid
        shift = trials[xp.argmax(_covered(tilts, seen, trials, xp.broadcast_to(stretch, grid.shape)))]
        if turns:
            trials = stretch[None] + zoom * _TURN_REACH * grid
            stretch = trials[xp.argmax(_covered(tilts, seen, xp.broadcast_to(shift, grid.shape), trials))]
    found = {"led_shift": shift, "led_turn": stretch[0], "led_height": stretch[1] * numbers["led_height"]}
    return numbers | {name: numbers[name] + change for name, change in found.items()}


@program
def _covered(tilts: Tilts, seen: BrightField, shifts: Array, stretches: Array) -> Float[Array, " trial"]:
    weight, power = seen.is_bright[:, None], abs2(seen.contrasts)
    power = jnp.log(ratio(power, power.sum(axis=0, keepdims=True) / weight.sum()) + 1e-2)

    def centred(x: Array) -> Array:
        return weight * (x - (weight * x).sum(axis=0, keepdims=True) / weight.sum())

    def covered(trial: tuple[Array, Array]) -> Scalar:
        at = tilts.with_array(trial[0], trial[1][0], 1 + trial[1][1]).directions[:, None] / tilts.na
        discs = centred(jnp.maximum(_inside(at + seen.q[None]), _inside(at - seen.q[None])))
        beyond = (root((at**2).sum(axis=-1)) - 1) * (2 * weight - 1)
        likeness = ratio(jnp.sum(discs * centred(power)), root(jnp.sum(discs**2) * jnp.sum(centred(power) ** 2)))
        return likeness - _WRONG_SIDE * jnp.maximum(beyond + _CLEAR, 0).sum()

    return jax.lax.map(covered, (shifts, stretches))


class _Terms(NamedTuple):
    """Of the two parts of each frame's spectrum."""

    phases: Float[Array, "term 2 frame q"]
    sizes: Float[Array, "2 frame q"]


def aberration(tilts: Tilts, seen: BrightField, first: Vector) -> Vector:
    """Return the pupil's Zernike terms up to `ORDER`, without the first three, from a first guess of them."""
    slow = xp.argsort((seen.q**2).sum(axis=1))[1:_SLOW_FREQUENCIES]
    seen = seen._replace(contrasts=xp.take(seen.contrasts, slow, axis=1), q=take(seen.q, slow))
    terms = _terms(take(tilts.directions, seen.frames) / tilts.na, seen)
    orders = np.repeat(np.arange(ORDER + 1), np.arange(ORDER + 1) + 1)[3:].astype(first.dtype)

    def staged(state: tuple[Vector, Scalar], stage: Float[Array, " 2"]) -> tuple[Vector, Scalar]:
        start, sizes = state[0], (orders <= stage[0]) * 2 / orders  # Higher terms are steeper, and take shorter steps.

        def evaluate(change: Vector) -> tuple[Scalar, Any, None]:
            loss, slope = _unexplained(seen, terms, vector := start + sizes * change, stage[1])
            pull = _PULL * (orders / 2) ** 4 * (vector - first)
            return loss + inner(pull, vector - first) / 2, lambda: sizes * (slope + pull), None

        search = functools.partial(lbfgs.step, evaluate, rescale=True)
        found = repeat(_STAGE_STEPS, search, lbfgs.begin(xp.zeros_like(start), None))
        return start + sizes * found.point, found.loss

    def searched(stages: Float[Array, "stage 2"]) -> tuple[Vector, Scalar]:
        return through(staged, (first, first[0]), stages)

    found, losses = one_by_one(searched, np.array(_SEARCHES, first.dtype), not concrete(seen, first))
    return found[xp.argmin(losses)]


@kernel
def _terms(k: Float[Array, "frame 2"], seen: BrightField) -> _Terms:
    places = jnp.stack([k[:, None] + seen.q[None], k[:, None] - seen.q[None]])
    sizes, own = _inside(places) * seen.is_bright[None, :, None], zernikes(k[:, 0], k[:, 1], ORDER)[3:, None, :, None]
    down, across = jnp.moveaxis(jnp.where(sizes[..., None] > 0, places, 0), -1, 0)
    phases = zernikes(down, across, ORDER)[3:] - own
    return _Terms(phases * np.array([1, -1], k.dtype)[None, :, None, None], sizes)


@program
def _unexplained(seen: BrightField, terms: _Terms, vector: Vector, reach: Scalar) -> tuple[Scalar, Vector]:
    """Return the share of the spectra that no object explains behind this pupil, and its gradient."""
    power = abs2(seen.contrasts).sum(axis=0)
    weight = jnp.exp(-(seen.q**2).sum(axis=1) / (2 * reach**2)) * ((seen.q**2).sum(axis=1) < 1)

    def loss(vector: Vector) -> Scalar:
        a, b = scale(phasor(einsum("t,tsjq->sjq", vector, terms.phases)), terms.sizes)
        aa, bb = (terms.sizes**2).sum(axis=1) + _RIDGE * seen.is_bright.sum()
        ab, u, v = ((x.conj() * y).sum(axis=0) for x, y in ((a, b), (a, seen.contrasts), (b, seen.contrasts)))
        explained = (bb * abs2(u) + aa * abs2(v) - 2 * (u.conj() * ab * v).real) / (aa * bb - abs2(ab))
        return 1 - jnp.sum(weight * ratio(explained, power)) / weight.sum()

    return jax.value_and_grad(loss)(vector)
