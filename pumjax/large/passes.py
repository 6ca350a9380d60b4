"""The passes of `Batches`, with each one going through the tiles in turn."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from pumjax._core.programs import on_host, program
from pumjax._core.shapes import Flag, Masks, Object, OnObject, Scalar
from pumjax.large.sharing import summed
from pumjax.large.tiles import Tile, part_of
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.laws.phase_law import Clip
from pumjax.problem.record import Problem, stack_mask
from pumjax.problem.task import Prepared, prepare
from pumjax.solvers import frame_numbers as stage
from pumjax.solvers import passes as batches
from pumjax.solvers.fit import Answer, Fit, Status
from pumjax.solvers.fitting import Limits
from pumjax.solvers.frame_numbers import StageNumbers
from pumjax.solvers.loop import Watch
from pumjax.solvers.passes_tuning import TUNING


class Options(NamedTuple):
    """Those of `prepare`."""

    key: PRNGKeyArray
    holdout: Scalar | None
    update_mask: Flag


class Tiled(NamedTuple):
    """A large scan, ready to be gone through."""

    problem: Problem
    tiles: list[Tile]
    options: Options
    devices: list[Any]


class _Pass(NamedTuple):
    """What all tiles of one pass share."""

    number: Any
    length: Scalar


class _Sums(NamedTuple):
    """What a device has made of its tiles. Where two devices have changed the object, the light weighs them."""

    lit_object: Object
    light: OnObject
    mask: Masks
    """Times the share of all tiles that it had."""
    changes: StageNumbers
    squares: np.ndarray
    """Of the misfit and of the data."""
    stop_requests: Any


def fit_in_passes(
    scan: Tiled, start: Estimate, numbers: StageNumbers, limits: Limits, watch: Watch
) -> tuple[Fit, OnObject]:
    """Return the fit in the caller's units, and the light on its object. The frames' own ``numbers`` are fitted too."""
    real, count = scan.problem.magnitudes.dtype, len(scan.problem.magnitudes) // TUNING.batch_frames
    state = on_host(batches.first_state(start, real.type(np.inf), numbers))
    history: list[Any] = []
    status: Any = Status.UNFINISHED
    while status == Status.UNFINISHED:
        x, length = on_host(program(batches.next_start)(state))
        sums = _one_pass(scan, x, state.numbers, _Pass(state.passes, length), watch)
        f: Any = np.divide(sums.lit_object, sums.light, out=np.array(x.object), where=sums.light > 0)
        numbers = jax.tree.map(np.add, state.numbers, sums.changes)
        history.append(residual := real.type(np.sqrt(sums.squares[0] / sums.squares[1])))
        state, status = on_host(program(batches.after_pass)(state, Estimate(f, sums.mask), numbers, residual, count))
        if not np.isfinite(residual):
            status = Status.NON_FINITE
        elif residual <= limits.tol:
            status = Status.CONVERGED
        elif status == Status.UNFINISHED and len(history) == limits.steps:
            status = Status.OUT_OF_STEPS
        if sums.stop_requests:  # All processes must end after the same pass, so a request waits for the next sum.
            break
        watch.report(len(history), residual)
    steps, padded = np.int32(len(history)), np.pad(history, (0, limits.steps - len(history)), "edge")
    return Fit(Answer(state.best, numbers=state.numbers), steps, np.int32(status), padded), sums.light  # type: ignore[arg-type]


def _one_pass(scan: Tiled, x: Estimate, numbers: StageNumbers, this: _Pass, watch: Watch) -> _Sums:
    def through(share: np.ndarray) -> _Sums:
        f: Any = np.array(x.object)
        mask, light = x.mask, np.zeros(f.shape, this.length.dtype)
        changes, squares = jax.tree.map(np.zeros_like, numbers), np.zeros(2, light.dtype)
        for tile in (scan.tiles[i] for i in np.random.default_rng(int(this.number)).permutation(share)):
            own = {name: value[tile.frames] for name, value in numbers.items()}
            given = part_of(scan.problem, tile), scan.options, Estimate(f[tile.window], mask), own, this
            (f[tile.window], mask), found, on_tile, of_tile = on_host(_through_tile(*given))
            light[tile.window] += on_tile
            squares += of_tile
            for name in found:
                changes[name][tile.frames] = found[name] - own[name]
        mask = mask * (len(share) / len(scan.tiles))
        return _Sums(f * light, light, mask, changes, squares, np.int32(watch.stopped))  # type: ignore[arg-type]

    return summed(through, len(scan.tiles), scan.devices)


@program
def _through_tile(
    part: Problem, options: Options, x: Estimate, numbers: StageNumbers, this: _Pass
) -> tuple[Estimate, StageNumbers, OnObject, jax.Array]:
    prepared = prepare(part, *options)
    task, units = stage.on_stage(prepared.task, numbers), prepared.units
    x, order = units.to_task(x, task), batches.random_batches(task, this.number, least=1)
    x, residual = batches.one_pass(
        task, x, order, this.length, Clip(task.mask.phase.edge), TUNING.tile_mask_step / len(order)
    )
    f, mask = units.to_caller(x, task)
    return (
        Estimate(f, stack_mask(part, mask)),
        stage.improved(prepared.task, x, numbers),
        task.coupling.light_on_object(x.mask),
        jnp.stack([residual**2, 1]) * square_norm(prepared, part),
    )


def square_norm(prepared: Prepared, part: Problem) -> Scalar:
    """Return the squared norm of a tile's magnitudes, in a unit that all tiles share."""
    return (prepared.task.norm * prepared.units.data) ** 2 / part.magnitudes.size
