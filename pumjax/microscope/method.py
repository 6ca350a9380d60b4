"""`PupilPasses`: projections on one frame after another, from the axis outwards, on the object's spectrum."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Complex, Float

from pumjax._core.arithmetic import abs2, einsum, inner, inverse_root, mean_where, phasor, ratio, root, scale, unit
from pumjax._core.arrays import first_of, in_precision, on_host, select, take, xp
from pumjax._core.control import when
from pumjax._core.programs import kernel
from pumjax._core.shapes import Array, Count, Flag, Scalar
from pumjax.microscope import bright_field
from pumjax.microscope.zernike import ORDER, least_squares, terms_of, wavefront, zernikes
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.couplings.tilts import Tilts, slopes_of
from pumjax.model.defects import Numbers
from pumjax.problem.task import Task
from pumjax.solvers.fit import Answer, Status
from pumjax.solvers.method import Clock, Method, Plateau, Steps, is_exact, one_step

_HELD_PASSES = 2  # At first only the object moves.
_REAL_GAIN, _PATIENCE = 0.99, 3  # After so many passes without such a gain the steps shrink,
_SHRINKING, _LEVELS = 0.4, 4  # by this factor, and the fit ends when so many lengths have ceased to gain.
_MOMENTUM = 0.8  # The share of each pass's change that the next one repeats. It speeds up the slow parts of the phase.
_PUPIL_DAMPING = 0.1  # Times the usual light on the pupil, added to each frequency's.
_MOST_BRIGHTENING = 0.3  # Of an LED's logarithm, in one pass.
_DIMMEST = 0.03  # Of its stated brightness, for the most oblique LED. A frame of mere noise would sink without end.
# A frame whose LED lies on the pupil's edge fits poorly. Its step is halved at twice the tenth largest squared misfit.
_OUTLIER, _RANK = 2, 10
_PRECISION = 64  # A residual below this many machine epsilons is exact.


class Progress(NamedTuple):
    """The state of the passes."""

    spectrum: Complex[Array, "y x"]
    before: Complex[Array, "y x"]
    """Where the pass before the last one ended."""
    pupil: Complex[Array, "y x"]
    numbers: Numbers
    """The array's shift, turn and height, the frames' exposures, and the background."""
    misfits: Float[Array, " frame"]
    """Each frame's, squared, in the last pass."""
    plateau: Plateau
    level: Count
    """How often the step has shrunk."""


class _OfFrame(NamedTuple):
    """A frame's squared misfit, and the slope and the curvature of that in its brightness and the background."""

    misfit: Array
    brightness_pull: Array
    brightness_weight: Array
    background_pull: Array
    background_weight: Array


class _Sums(NamedTuple):
    """What a pass has gathered."""

    pull: Float[Array, "y x"]
    light: Float[Array, "y x"]
    """These two are on the pupil's phase."""
    frames: _OfFrame


@jax.tree_util.register_static
@dataclass(frozen=True)
class PupilPasses(Method):
    """Each step is one pass. It moves the spectrum with each frame, then the pupil, the LEDs and the stray light."""

    calibrates: bool = False
    """Whether the first guess of the array has its turn and its height, beside its shift."""
    chunk = 1

    @property
    def budget(self) -> int:
        return 200

    def init(self, task: Task, start: Estimate, warm: Flag) -> Progress:
        numbers, pupil, y = stated_numbers(task), unit(start.mask[0]), task.data.target
        seen = bright_field.bright_field(tilts_on(task, numbers), y)
        numbers = bright_field.array_found(lambda numbers: tilts_on(task, numbers), numbers, seen, self.calibrates)
        tilts = tilts_on(task, numbers)

        def searched() -> Array:
            found = bright_field.aberration(tilts, seen, terms_of(tilts, pupil, bright_field.ORDER)[3:])
            return phasor(wavefront(tilts, pupil.shape, xp.pad(found, (3, 0))))

        pupil = when(~task.mask.known & ~warm, searched, pupil)
        f = xp.where(warm, scale(start.object, _pupil_modulus(task)), seen.level)
        spectrum, misfits = tilts.spectrum_of(f), np.zeros(len(y))
        state = Progress(spectrum, spectrum, pupil, numbers, misfits, Plateau.fresh(task.real), np.int32(0))
        return in_precision(state, task.real)

    def advance(self, task: Task, state: Progress, clock: Clock) -> tuple[Progress, Steps]:
        tilts, length = tilts_on(task, state.numbers), _SHRINKING ** xp.asarray(state.level, task.real)
        moves, background = clock.done >= _HELD_PASSES, state.numbers["background"]
        given = state.spectrum, state.before, state.pupil, background, length * _trust(state.misfits), _MOMENTUM * moves
        spectrum, sums = _one_pass(tilts, task.on_device.data.target, *in_precision(given, task.real))
        sums = on_host(sums)
        pupil = when(moves & ~task.mask.known, lambda: _next_pupil(tilts, state, sums), state.pupil)
        numbers = select(moves, _next_numbers(task, state.numbers, sums.frames), state.numbers)
        misfits = sums.frames.misfit
        residual = root(misfits.sum()) / task.norm
        plateau = state.plateau.after(root((_trust(misfits) * misfits).sum()), _REAL_GAIN)
        shrinks = plateau.steps >= _PATIENCE
        level, plateau = state.level + shrinks, plateau._replace(steps=plateau.steps * ~shrinks)
        status = first_of((is_exact(residual, _PRECISION) | (level >= _LEVELS), Status.CONVERGED))
        following = Progress(spectrum, state.spectrum, pupil, numbers, misfits, plateau, level)
        return in_precision(following, task.real), one_step(residual, status, clock)

    def answer(self, task: Task, state: Progress) -> Answer:
        """The LED nearest to the axis gets its stated brightness, and so sets the object's scale alike in all tiles."""
        f, numbers, modulus = (
            tilts_on(task, state.numbers).object_of(state.spectrum),
            state.numbers,
            _pupil_modulus(task),
        )
        axial = xp.argmin(task.bench.coupling.off_axis)  # type: ignore[attr-defined]
        excess = take(numbers["exposure"] / stated_numbers(task)["exposure"], axial)
        x = Estimate(scale(f, root(excess) / modulus), scale(state.pupil[None], modulus))
        return Answer(x, numbers=numbers | {"exposure": numbers["exposure"] / excess})


def _pupil_modulus(task: Task) -> Scalar:
    """Return that in the task's units. The passes take it as 1."""
    return abs(task.mask.nominal).max()


def _trust(misfits: Float[Array, " frame"]) -> Float[Array, " frame"]:
    """Return a factor on each frame's step."""
    return 1 / (1 + ratio(misfits, _OUTLIER * xp.sort(misfits)[-min(_RANK, len(misfits) // 3 + 1)]) ** 2)


def stated_numbers(task: Task) -> Numbers:
    """Return the numbers that the passes fit, as the instrument has them."""
    ideal = {"led_shift": np.zeros(2), "led_turn": 0, "led_height": 1, "background": 0}
    ideal["exposure"], stated = np.ones(task.coupling.frame_count), task.bench.instrument.numbers
    return {name: xp.asarray(stated.get(name, value), task.real) for name, value in ideal.items()}


def tilts_on(task: Task, numbers: Numbers) -> Tilts:
    """Return the coupling on these numbers."""
    return task.bench.with_numbers(numbers).true_coupling()  # type: ignore[return-value]


@kernel
def _one_pass(
    tilts: Tilts,
    target: Array,
    spectrum: Array,
    before: Array,
    pupil: Array,
    background: Scalar,
    lengths: Float[Array, " frame"],
    momentum: Scalar,
) -> tuple[Array, _Sums]:
    shape, slopes, amplitudes = pupil.shape, slopes_of(pupil), jnp.asarray(tilts.amplitudes)
    order, (corners, fractions) = jnp.argsort(tilts.off_axis), tilts.places(shape)

    def one_frame(carry: tuple[Array, Array, Array], frame: Count) -> tuple[tuple[Array, Array, Array], _OfFrame]:
        (spectrum, pull, light), y, corner = carry, target[frame], corners[frame]
        patch, passed = lax.dynamic_slice(spectrum, corner, shape), pupil * tilts.moved(slopes, fractions[frame])
        wave = scale(patch * passed, amplitudes[frame])
        field = jnp.fft.ifft2(wave, norm="ortho")  # Its zero frequency lies in the middle, which only tilts the field.
        power = abs2(field)
        inverse = jnp.where(y < 0, 0, inverse_root(power + background))
        excess = jnp.where(y < 0, 0, y * inverse - 1)
        change = jnp.fft.fft2(scale(field, excess), norm="ortho")
        patch += scale(change * passed.conj(), lengths[frame] / amplitudes[frame])
        terms = excess**2 * (power + background), excess * power, (inverse * power) ** 2, excess, inverse**2
        following = (
            lax.dynamic_update_slice(spectrum, patch, corner),
            pull + (change * wave.conj()).imag,
            light + abs2(wave),
        )
        return following, _OfFrame(*(x.sum() for x in terms))

    first = spectrum + scale(spectrum - before, momentum), jnp.zeros_like(pupil.real), jnp.zeros_like(pupil.real)
    (spectrum, pull, light), sums = lax.scan(one_frame, first, order)
    return spectrum, _Sums(pull, light, jax.tree.map(lambda x: x[jnp.argsort(order)], sums))


def _next_pupil(tilts: Tilts, state: Progress, sums: _Sums) -> Array:
    """Move the phase down the misfit's slope, by polynomials. Single frequencies would fit the model's own faults.

    Its tilt would only move the object, and stays. A magnitude shows half of a change, hence the double step.
    """
    inside = tilts.outline(state.pupil.shape) > 0
    step = ratio(sums.pull, sums.light + _PUPIL_DAMPING * xp.exp(mean_where(xp.log(sums.light + 1e-30), inside)))
    terms = xp.where(sums.light[None] > 0, zernikes(*tilts.in_pupil(inside.shape), ORDER), 0)
    found = least_squares((terms * inside[None]).reshape(len(terms), -1), step.ravel())
    return unit(state.pupil * phasor(2 * einsum("t,tyx->yx", found[3:], terms[3:])))


def _next_numbers(task: Task, numbers: Numbers, sums: _OfFrame) -> Numbers:
    """Take one Gauss-Newton step on each frame's brightness, and one on the background.

    What all LEDs share is the object's scale. Frames count in that by their light, since a dim one says little.
    """
    stated, step = stated_numbers(task)["exposure"], 2 * ratio(sums.brightness_pull, sums.brightness_weight)
    away = xp.log(numbers["exposure"] / stated) + xp.clip(step, -_MOST_BRIGHTENING, _MOST_BRIGHTENING)
    background = numbers["background"] + 2 * ratio(sums.background_pull.sum(), sums.background_weight.sum())
    away -= ratio(inner(away, sums.brightness_weight), sums.brightness_weight.sum())
    return numbers | {"exposure": stated * xp.maximum(xp.exp(away), _DIMMEST), "background": xp.maximum(background, 0)}
