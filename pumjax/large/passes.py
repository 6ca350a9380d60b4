"""`Passes` through a large scan, each of which goes through the tiles in turn."""

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from pumjax._core.programs import program
from pumjax._core.shapes import Array, Count, Masks, Object, OnObject, Scalar
from pumjax.large.sharing import summed
from pumjax.large.tiles import Tile, part_of
from pumjax.model.couplings.coupling import Estimate, is_lit
from pumjax.model.defects import Numbers
from pumjax.model.laws.phase_law import Clip
from pumjax.problem.record import Problem
from pumjax.problem.task import Request, Task
from pumjax.solvers.fit import Fit, Status
from pumjax.solvers.fitting import fit_of
from pumjax.solvers.frame_numbers import improved
from pumjax.solvers.loop import Limits, Run, run_to_end
from pumjax.solvers.method import Clock, Plateau, Steps
from pumjax.solvers.passes import BATCH_FRAMES, Passes, Progress, batches_for, one_pass, random_batches
from pumjax.solvers.slow_phase import Slopes, SlowPhase, slopes_of, slow_phase
from pumjax.solvers.watch import Watch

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
    lit: Bool[np.ndarray, "y x"]
    """The object's pixels that the passes have seen light on."""
    passes_before: int = 0
    """Those of earlier runs."""
    must_stop: bool = False
    """Whether any process has been asked to stop. All must end in the same pass."""
    thread: threading.Thread = field(default_factory=threading.current_thread)
    """The caller's. Only that one calls the watch."""

    @property
    def real(self) -> np.dtype:
        return self.problem.magnitudes.dtype

    def slow_phase(self, x: Estimate, numbers: Numbers) -> SlowPhase:
        """Return the phase that the object lacks across all tiles."""

        def of_share(share: np.ndarray) -> Slopes:
            found = np.zeros((len(Slopes._fields), len(self.problem.magnitudes), 2), self.real)
            for tile in (self.tiles[index] for index in share):
                own = x._replace(object=x.object[tile.window]), {name: of[tile.frames] for name, of in numbers.items()}
                found[:, tile.frames] = _slopes_in_tile(part_of(self.problem, tile), self.request, *own)
            return Slopes(*found)

        assert self.problem.scan is not None
        slopes = summed(of_share, len(self.tiles), self.devices)
        return slow_phase(slopes, self.problem.scan.shifts, x.mask, x.object.shape)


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


def fit_in_passes(
    scan: Tiled,
    start: Estimate,
    numbers: Numbers,
    limits: Limits,
    reached: dict[str, Any],
    kept: Callable[[Fit, dict[str, Any]], Any],
) -> tuple[Fit, dict[str, Any]]:
    """Return the fit in the caller's units, and where it ended. The frames' own ``numbers`` are fitted too.

    It goes on from what an earlier fit has ``reached``. ``kept`` turns such a pair into the watch's checkpoint.
    """
    method, before = _TiledPasses(numbers), reached.get("passes", 0)
    state = method.init(scan, start, np.False_)  # type: ignore[arg-type]
    if "level" in reached:
        state = state._replace(level=reached["level"], plateau=Plateau(reached["reference"], reached["patience"]))

    def report(steps: int, residual: float) -> bool:
        scan.watch.report(before + steps, residual)
        return scan.must_stop

    def ended(runs: list[Run]) -> tuple[Fit, dict[str, Any]]:
        (state, steps, *_), names = runs[0], ("passes", "level", "reference", "patience")
        marks = dict(zip(names, (before + steps, state.level, *state.plateau), strict=True))
        return fit_of(runs[0], method.answer(scan, state), limits.steps), marks  # type: ignore[arg-type]

    watch, scan.passes_before = Watch(report, pause=0), int(before)
    watch.offer = scan.watch.keeping(lambda runs: kept(*ended(runs))).offer
    return ended(run_to_end(method, scan, [state], limits, watch))


class _TiledPasses(Passes):
    def batch_count(self, task: Any) -> int:
        return len(task.problem.magnitudes) // BATCH_FRAMES

    def has_slow_phase(self, task: Any) -> bool:
        return not task.must_stop

    def slow_phase(self, task: Any, x: Estimate, numbers: Numbers) -> SlowPhase:
        return task.slow_phase(x, numbers)

    def advance(self, task: Any, state: Progress, clock: Clock) -> tuple[Progress, Steps]:
        after, steps = super().advance(task, state, clock)
        if not task.must_stop:
            return after, steps
        # The pass was cut short, so its residual says nothing of a plateau.
        after = after._replace(best=after.x, plateau=state.plateau, level=state.level)
        return after, steps._replace(status=np.int32(Status.UNFINISHED))

    def through(self, task: Any, state: Progress, index: Count, length: Scalar) -> tuple[Estimate, Numbers, Scalar]:
        sums = summed(functools.partial(_through_share, task, state, index, length), len(task.tiles), task.devices)
        task.must_stop = bool(sums.stop_requests)
        task.lit = is_lit(sums.light) | (task.lit & task.must_stop)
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
    index, leads = index + scan.passes_before, threading.current_thread() is scan.thread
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
        if leads and scan.watch.is_due:
            scan.watch.report(index, np.sqrt(np.divide(*squares)))
        if scan.watch.stopped:
            break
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


@program
def _slopes_in_tile(part: Problem, request: Request, x: Estimate, numbers: Numbers) -> Slopes:
    task = request.task(part)[0]
    return slopes_of(task, task.from_caller(x), numbers)


def square_norm(task: Task) -> Scalar:
    """Return the squared norm of a tile's magnitudes, in a unit that all tiles share."""
    return (task.norm * task.units.data) ** 2 / task.data.target.size
