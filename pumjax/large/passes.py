"""`Passes` through a large scan, each of which goes through the tiles in turn."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from pumjax._core.programs import program
from pumjax._core.shapes import Array, Count, Masks, Object, OnObject, Scalar
from pumjax.large.sharing import summed
from pumjax.large.tiles import Tile, part_of
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.defects import Numbers
from pumjax.model.laws.phase_law import Clip
from pumjax.problem.record import Problem
from pumjax.problem.task import Request, Task
from pumjax.solvers.fit import Fit
from pumjax.solvers.fitting import fit_of
from pumjax.solvers.frame_numbers import improved
from pumjax.solvers.loop import Limits, Watch, run_to_end
from pumjax.solvers.passes import BATCH_FRAMES, Passes, Progress, batches_for, one_pass, random_batches

# Of the mask, over all batches of a tile. A beam that follows each tile takes up its slope of the phase, and the kinks
# between the tiles heal very slowly.
_MASK_STEP = 1


@dataclass
class Tiled:
    """A large scan, ready to be gone through. It stands in for a task, and is in the caller's units."""

    problem: Problem
    tiles: list[Tile]
    request: Request
    devices: list[Any]
    watch: Watch
    light: OnObject | None = None
    """On the object, in the last pass."""
    must_stop: bool = False
    """Whether any process had been asked to stop before that pass. All must end after the same one."""

    @property
    def real(self) -> np.dtype:
        return self.problem.magnitudes.dtype


class _Sums(NamedTuple):
    """What a device has made of its tiles. Where two devices have changed the object, the light weighs them."""

    lit_object: Object
    light: OnObject
    mask: Masks
    """Times the share of all tiles that it had."""
    changes: Numbers
    squares: np.ndarray
    """Of the misfit and of the data."""
    stop_requests: Count


def fit_in_passes(scan: Tiled, start: Estimate, numbers: Numbers, limits: Limits) -> Fit:
    """Return the fit in the caller's units. The frames' own ``numbers`` are fitted too."""

    def report(steps: int, residual: float) -> bool:
        scan.watch.report(steps, residual)
        return scan.must_stop

    method = _TiledPasses(numbers)
    (run,) = run_to_end(method, scan, [method.init(scan, start, np.False_)], limits, Watch(report, pause=0))  # type: ignore[arg-type]
    return fit_of(run, method.answer(scan, run.state), limits.steps)  # type: ignore[arg-type]


class _TiledPasses(Passes):
    def batch_count(self, task: Any) -> int:
        return len(task.problem.magnitudes) // BATCH_FRAMES

    def through(self, task: Any, state: Progress, index: Count, length: Scalar) -> tuple[Estimate, Numbers, Scalar]:
        sums = summed(functools.partial(_through_share, task, state, index, length), len(task.tiles), task.devices)
        task.light, task.must_stop = sums.light, bool(sums.stop_requests)
        f: Any = np.divide(sums.lit_object, sums.light, out=np.array(state.x.object), where=sums.light > 0)
        return (
            Estimate(f, sums.mask),
            jax.tree.map(np.add, state.numbers, sums.changes),
            np.sqrt(np.divide(*sums.squares)),
        )


def _through_share(scan: Tiled, state: Progress, index: Count, length: Scalar, share: np.ndarray) -> _Sums:
    f: Any = np.array(state.x.object)
    mask, light = state.x.mask, np.zeros(f.shape, scan.real)
    changes, squares = jax.tree.map(np.zeros_like, state.numbers), np.zeros(2, scan.real)
    for tile in (scan.tiles[i] for i in np.random.default_rng(int(index)).permutation(share)):
        own = {name: value[tile.frames] for name, value in state.numbers.items()}
        part = part_of(scan.problem, tile)
        batches = random_batches(len(tile.frames), batches_for(part.bench, least=1), index)
        given = part, scan.request, Estimate(f[tile.window], mask), own, batches, length
        (f[tile.window], mask), found, on_tile, of_tile = _through_tile(*given)
        light[tile.window] += on_tile
        squares += of_tile
        for name in found:
            changes[name][tile.frames] = found[name] - own[name]
    mask = mask * (len(share) / len(scan.tiles))
    return _Sums(f * light, light, mask, changes, squares, np.int32(scan.watch.stopped))


@program
def _through_tile(
    part: Problem, request: Request, x: Estimate, numbers: Numbers, batches: Int[Array, "batch frame"], length: Scalar
) -> tuple[Estimate, Numbers, OnObject, Array]:
    """The tile's task is made here too, since NumPy would take longer over that than XLA over the pass."""
    task = request.task(part)[0]
    rule, mask_step = Clip(task.mask.phase.edge), task.real.type(_MASK_STEP / len(batches))
    x, residual = one_pass(task, numbers, task.from_caller(x), batches, length, rule, mask_step)
    light, squares = task.coupling.light_on_object(x.mask), jnp.stack([residual**2, 1]) * square_norm(task)
    return task.to_caller(x), improved(task, x, numbers), light, squares


def square_norm(task: Task) -> Scalar:
    """Return the squared norm of a tile's magnitudes, in a unit that all tiles share."""
    return (task.norm * task.units.data) ** 2 / task.data.target.size
