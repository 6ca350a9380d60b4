"""Running a chunk of draws on all devices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pumjax._core.arrays import AnyArray
from pumjax._core.programs import kernel, program, static_kernel
from pumjax._core.shapes import Shape
from pumjax.evidence.metrics import mask_error, object_error
from pumjax.evidence.result import Result
from pumjax.model.couplings.half_turn import half_turned
from pumjax.model.instrument import Instrument
from pumjax.model.laws.constraints import Constraint
from pumjax.model.laws.smoothness import Prior
from pumjax.model.optics.interface import Optics
from pumjax.problem.record import Problem
from pumjax.simulate import measure
from pumjax.simulate.measurement import Truth
from pumjax.solvers.method import Method
from pumjax.solvers.plan import Joint
from pumjax.solving import solve

COLUMNS = ("error", "mask_error", "residual", "steps", "status", "verdict")
KEY_KIND = "threefry2x32"  # The only kind that draws the same under any batching, and that can count photons.


class Setting(NamedTuple):
    """What shapes the compiled program."""

    constraint: Constraint
    mask: str | Callable[..., Any] | None
    """None stands for the design in `Shared`."""
    errors: str
    bound: str | float
    noise_kind: Any
    starts: int
    judge: bool
    max_steps: int | None
    """Only one beyond the method's own. See `Shared`."""
    lanes: int
    """0 makes a plain call of each run, in every process."""
    pattern_shape: Shape
    mask_shifts: tuple[tuple[float, ...], ...] | None
    object_shifts: tuple[tuple[float, ...], ...] | None
    series: bool
    empty: bool


class Shared(NamedTuple):
    """The traced settings that all runs share."""

    method: Method | Joint
    prior: Prior | None
    optics: Optics
    instrument: Instrument | None
    design: Any
    picture: Any
    key: Any
    """The key's data."""
    max_steps: Any


class Jobs(NamedTuple):
    """The traced settings, with one entry for each run."""

    update_mask: np.ndarray
    delta: np.ndarray
    gamma: np.ndarray
    noise: np.ndarray
    dead: np.ndarray
    draw: np.ndarray
    tol: np.ndarray


def run_chunk(setting: Setting, mesh: Mesh, shared: Shared, jobs: Jobs, each: int) -> np.ndarray:
    """Return the `COLUMNS` of up to ``each`` jobs for every device."""
    if not setting.lanes:
        with jax.default_device(mesh.local_devices[0]):
            return np.array([_trial(setting, shared, Jobs(*job)) for job in zip(*jobs, strict=True)])
    count, size = len(jobs.draw), each * mesh.size
    padded = Jobs(*(np.resize(column, size) for column in jobs))
    padded.tol[count:] = np.inf  # Filler runs stop after one step.

    def deal(column: np.ndarray) -> Array:
        """Neighbours cost alike, so they go to different devices."""
        dealt = column.reshape(each, mesh.size).T.ravel()
        return jax.make_array_from_callback((size,), NamedSharding(mesh, PartitionSpec("runs")), dealt.__getitem__)

    rows = _run(setting, mesh, shared, jax.tree.map(deal, padded))
    if mesh.is_multi_process:
        rows = multihost_utils.process_allgather(rows.block_until_ready(), tiled=True)
    return np.asarray(rows).reshape(mesh.size, each, -1).swapaxes(0, 1).reshape(size, -1)[:count]


@static_kernel(2)
def _run(setting: Setting, mesh: Mesh, shared: Shared, jobs: Jobs) -> Array:
    def device(shared: Shared, jobs: Jobs) -> Array:
        one = functools.partial(_trial, setting, shared)
        return lax.map(one, jobs, batch_size=setting.lanes if setting.lanes > 1 else None)

    whole, split = PartitionSpec(), PartitionSpec("runs")
    return jax.shard_map(device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)(shared, jobs)


@kernel
def _keys(key_data: AnyArray, draw: AnyArray) -> tuple[Array, ...]:
    return tuple(jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=KEY_KIND), draw)))


def _trial(setting: Setting, shared: Shared, job: Jobs) -> Array:
    world, search = _keys(shared.key, job.draw)
    problem, truth = measure(
        world,
        shared.picture,
        constraint=setting.constraint,
        mask=shared.design if setting.mask is None else setting.mask,
        instrument=shared.instrument,
        delta=job.delta,
        gamma=job.gamma,
        noise=job.noise,
        noise_kind=setting.noise_kind,
        pattern_shape=setting.pattern_shape,
        optics=shared.optics,
        errors=setting.errors,
        dead=job.dead,
        bound=job.delta if setting.bound == "true" else setting.bound,
        prior=shared.prior,
        mask_shifts=setting.mask_shifts,
        object_shifts=setting.object_shifts,
        series=setting.series,
        empty=setting.empty,
    )
    result = solve(
        problem,
        shared.method,
        key=search,
        starts=setting.starts,
        tol=job.tol,
        max_steps=setting.max_steps or shared.max_steps,
        judge=setting.judge,
        update_mask=job.update_mask,
    )
    return _row(problem, dataclasses.replace(result, history=result.residual), truth)  # Its length shapes no program.


@program
def _row(problem: Problem, result: Result, truth: Truth) -> Array:
    found, true = (x[0] if problem.stacked else x for x in (result.mask, truth.mask))
    error, light = object_error(problem, result.object, truth.object), problem.light_on_masks(truth.object)[0]
    on_mask = mask_error(found, true, light)
    if result.half_turn is not None:
        turned = jnp.minimum(on_mask, mask_error(half_turned(found), true, light))
        on_mask = jnp.where(result.half_turn, turned, on_mask)
    row = error, on_mask, result.residual, result.iterations, result.status, result.verdict
    return jnp.stack([x.astype(error.dtype) for x in row])
