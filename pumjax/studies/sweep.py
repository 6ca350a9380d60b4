"""`sweep`: from a grid to a table."""

import itertools
import math
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from scipy import stats
from tqdm.auto import tqdm

from pumjax._core import checks
from pumjax._core.shapes import Shape
from pumjax.evidence.result import Verdict
from pumjax.model.instrument import as_instrument
from pumjax.model.laws.constraints import Constraint, NonNegative, check_constraint
from pumjax.model.optics.interface import Optics
from pumjax.model.records import describe_instrument, describe_optics
from pumjax.simulate.layout import arrange_bench
from pumjax.simulate.measurement import own_masks
from pumjax.simulate.noise import NOISES
from pumjax.solvers.fit import Status
from pumjax.studies import checkpoint
from pumjax.studies.batch import COLUMNS, KEY_KIND, Jobs, Setting, Shared, run_chunk
from pumjax.studies.grid import COMPILED, DEFAULTS, read_grid

_DEFAULT_CLASS = NonNegative()
_SMALL_PIXELS = 2**20  # In all runs. Plain calls finish so many in the time that one whole solve takes to compile.


def sweep(
    picture: Any,
    grid: Mapping[str, Any],
    *,
    draws: int,
    key: Array | None = None,
    constraint: Constraint = _DEFAULT_CLASS,
    noise_kind: Any = "gaussian",
    starts: int = 1,
    tol: float = 0.0,
    max_steps: int | None = None,
    judge: bool = True,
    success: float = 0.05,
    file: str | os.PathLike[str] | None = None,
    chunk: int = 16,
    lanes: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    optics: Optics | None = None,
    pattern_shape: Shape | None = None,
    mask_shifts: Any = None,
    object_shifts: Any = None,
    series: bool = False,
    empty: bool = False,
) -> pd.DataFrame:
    """Run a Monte Carlo study: simulate and solve ``draws`` measurements at every point of a grid, on all devices.

    Draw ``i`` depends on ``key`` and ``i`` alone, so all grid points share their random numbers.

    Args:
        picture, constraint, noise_kind, optics, pattern_shape, mask_shifts, object_shifts, series, empty: See
            `simulate.measure`.
        grid: Values for any of "delta", "gamma", "noise", "mask", "errors", "dead", "bound", "prior", "method",
            "optics", "instrument" and "update_mask". "bound" is what the solver is told: "true", "auto", "unknown" or
            a number. Methods, masks and priors ("none", "smooth") are names, or a dict from labels to your own. Your
            own mask is a design or a function, as in `simulate.measure`. "optics" and "instrument" are such dicts
            too, and vary the lengths, and the defects that the solver is not told of.
        starts, tol, max_steps, judge: See `solve`.
        success: A run succeeds if its error is below this.
        file: Finished runs are stored here, and the same call resumes from it.
        chunk: The runs that each device takes between updates of the file and the progress bar.
        lanes: How many of those ``vmap`` runs together. By default all, but 1 on a CPU, which gains nothing from
            lanes and would wait for the slowest. There a small sweep goes by plain calls, which compile less.
        devices: By default all, of all processes.

    Returns:
        One row for each run, indexed by the grid's axes and "draw". The columns are error, mask_error, residual,
        steps, status, verdict and success, and the grid point's success_rate with its 95% Wilson interval,
        success_low and success_high.
    """
    picture, key = checks.picture(picture), checks.key(key)
    axes, methods, masks, priors, all_optics, instruments = read_grid(grid, optics, picture.shape[series:])
    check_constraint(constraint)
    sharing: dict[str, Any] = {"mask_shifts": mask_shifts, "object_shifts": object_shifts, "series": series}
    geometry: dict[str, Any] = sharing | {"paired": not constraint.rays, "pattern_shape": pattern_shape, "empty": empty}
    examples = [own_masks(mask, jax.random.key(0), picture.shape, **sharing) for mask in masks]
    layouts = [
        [arrange_bench(picture.shape, None if own is None else own.shape, optics=one, **geometry) for one in all_optics]
        for own in examples
    ]
    bench, detector = layouts[0][0].optics, layouts[0][0].pattern_shape
    for layout, instrument in itertools.product(itertools.chain(*layouts), instruments):
        as_instrument(instrument, (layout.coupling.frame_count, *layout.pattern_shape), np.dtype(float))
    plate, stage = (
        None if x is None else tuple(map(tuple, np.asarray(x, float).tolist())) for x in (mask_shifts, object_shifts)
    )
    key_data = np.asarray(
        jax.random.key_data(key) if jax.random.key_impl(key) == KEY_KIND else jax.random.bits(key, (2,), np.uint32)
    )
    checks.choice("judge", judge, (True, False))
    if not callable(noise_kind):
        checks.choice("noise_kind", noise_kind, NOISES)
    for name, value in (
        ("draws", draws),
        ("starts", starts),
        ("chunk", chunk),
        ("lanes", lanes),
        ("max_steps", max_steps),
    ):
        checks.count(name, 1 if value is None and name in ("lanes", "max_steps") else value)
    checks.between("tol", tol, 0, np.inf)
    checks.between("success", success, 0, np.inf)
    devices = jax.devices() if devices is None else devices
    checks.count("the number of devices", len(devices))
    mesh = Mesh(np.array(devices), ("runs",))
    leads = jax.process_index() == 0 or not mesh.is_multi_process  # On local devices each process sweeps by itself.
    shape = (*map(len, axes.values()), draws)
    is_small = math.prod(shape) * layouts[0][0].coupling.frame_count * math.prod(detector) <= _SMALL_PIXELS
    lanes = lanes or (chunk if devices[0].platform != "cpu" else 0 if is_small else 1)
    each = -(-chunk // lanes) * lanes if lanes else chunk

    rows, done = np.zeros((math.prod(shape), len(COLUMNS))), 0
    path, settings = None, {}
    if file is not None:
        settings = axes | {
            "methods": [checkpoint.describe(method) for method in methods],
            "schedules": [checkpoint.step_lengths(method, max_steps) for method in methods],
            "priors": [checkpoint.describe_prior(prior, picture.shape[series:]) for prior in priors],
            "picture": [picture.shape, checkpoint.digest(picture)],
            "key": key_data.tolist(),
            "constraint": repr(constraint),
            "noise_kind": checkpoint.describe_noise(noise_kind),
            "judge": judge,
            "draws": int(draws),
            "starts": int(starts),
            "tol": float(tol),
            "max_steps": max_steps and int(max_steps),
            "optics": describe_optics(bench),
            "own_masks": [checkpoint.digest(own) for own in examples if own is not None],
            "optics_axis": [
                [label, describe_optics(one.optics)] for label, one in zip(axes["optics"], layouts[0], strict=True)
            ]
            * ("optics" in grid),
            "instruments": [describe_instrument(one) for one in instruments if one is not None],
            "pattern_shape": pattern_shape and list(map(int, detector)),
            "mask_shifts": plate,
            "object_shifts": stage,
            "series": series,
            "empty": empty,
            "x64": jax.config.read("jax_enable_x64"),
        }
        path = Path(file) if leads else None
        rows, done = _resume(path, settings, rows, mesh.is_multi_process)

    choices = methods, range(len(masks)), axes["errors"], axes["bound"], priors, range(len(all_optics)), instruments
    programs = list(itertools.product(*choices))
    block, saved = math.prod(shape[COMPILED:]), time.monotonic()
    with tqdm(total=len(rows), initial=done, unit="run", disable=not progress or not leads) as bar:
        try:
            while done < len(rows):
                method, which_mask, errors, bound, prior, which_optics, instrument = programs[done // block]
                mask, layout = masks[which_mask], layouts[which_mask][which_optics]
                mask, design = (mask, None) if isinstance(mask, str) or callable(mask) else (None, examples[which_mask])
                end = min(done + each * mesh.size, (done // block + 1) * block)
                *cell, draw = np.unravel_index(np.arange(done, end), shape)[COMPILED:]
                values = (
                    np.array(labels)[index] for labels, index in zip(list(axes.values())[COMPILED:], cell, strict=True)
                )
                jobs = Jobs(*values, draw.astype(np.int32), np.full(len(draw), float(tol)))  # type: ignore[call-arg]
                shapes = layout.pattern_shape, plate, stage, series, empty
                limit = np.int32(max_steps or method.budget)
                longer = max_steps if limit > method.budget else None
                setting = Setting(constraint, mask, errors, bound, noise_kind, starts, judge, longer, lanes, *shapes)
                shared = Shared(method, prior, layout.optics, instrument, design, picture, key_data, limit)
                rows[done:end] = run_chunk(setting, mesh, shared, jobs, each)
                done = end
                if path and time.monotonic() - saved > 1:
                    checkpoint.record(path, settings, rows[:done])
                    saved = time.monotonic()
                bar.update(len(draw))
        finally:
            if path and done:
                checkpoint.record(path, settings, rows[:done])
    return _table(axes, list(grid), draws, rows, success)


def _resume(path: Path | None, settings: dict[str, Any], rows: np.ndarray, together: bool) -> tuple[np.ndarray, int]:
    """Fill in the stored rows. The first process reads them, and the others learn the outcome from it."""
    done, refusal = 0, ValueError("file was refused. The first process gives the reason.")
    try:
        stored = None if path is None else checkpoint.resume(path, settings)
        if stored is not None:
            done = len(stored)
            rows[:done] = stored
    except ValueError as error:
        done, refusal = -1, error
    if together:
        rows, done = multihost_utils.broadcast_one_to_all((rows, done))
    if done < 0:
        raise refusal
    return np.array(rows, float), int(done)


def _table(axes: dict[str, list[Any]], named: list[str], draws: int, rows: np.ndarray, success: float) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([*axes.values(), range(draws)], names=[*axes, "draw"])
    table = pd.DataFrame(rows, index, COLUMNS).astype({"steps": int})
    for column, codes in (("status", Status), ("verdict", Verdict)):
        table[column] = [codes(int(code)).name.lower() for code in table[column]]
    table["success"] = table["error"] < success
    wins = table["success"].to_numpy().reshape(-1, draws).sum(axis=1)
    intervals = {k: stats.binomtest(int(k), draws).proportion_ci(method="wilson") for k in set(wins)}
    rates = np.repeat([(k / draws, *intervals[k]) for k in wins], draws, axis=0)
    table[["success_rate", "success_low", "success_high"]] = rates
    table = table.reorder_levels([*named, "draw", *(name for name in DEFAULTS if name not in named)])
    return table.droplevel([name for name in DEFAULTS if name not in named]).sort_index()
