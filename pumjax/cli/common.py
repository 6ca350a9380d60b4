"""Steps that several commands share."""

import argparse
import contextlib
import dataclasses
import functools
import importlib
import os
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from tqdm import tqdm

from pumjax._core.arrays import on_host
from pumjax.cli.arguments import file_flags
from pumjax.evidence.result import Result
from pumjax.io.formats.atomic import check_writable, writing
from pumjax.io.formats.names import expanded, same_file, split_source
from pumjax.io.ownership import check_is_ours
from pumjax.io.setup import Setup
from pumjax.io.stacks import listed
from pumjax.large.series import is_long
from pumjax.microscope.tiles import windows_of
from pumjax.model.laws.constraints import Constraint, NonNegative, PhaseOnly, Real, Sector, Unconstrained
from pumjax.model.laws.smoothness import Smooth
from pumjax.model.optics.microscope import Microscope
from pumjax.problem.record import Problem
from pumjax.solvers.method import Method
from pumjax.solvers.plan import Joint
from pumjax.solving import solve

_CONSTRAINTS = {
    "unconstrained": Unconstrained(),
    "real": Real(),
    "nonnegative": NonNegative(),
    "phase": PhaseOnly(),
    "phase-free-modulus": PhaseOnly(known_modulus=False),
}


def constraint_named(text: str) -> Constraint:
    """Return the constraint that ``--constraint`` names."""
    if text in _CONSTRAINTS:
        return _CONSTRAINTS[text]
    try:
        name, *limits = text.split(":")
        lo, hi = map(float, limits)
    except ValueError:
        name = ""
    if name != "sector":
        raise ValueError(
            f"--constraint {text} is unknown. Choose from {', '.join(_CONSTRAINTS)}, or sector:LO:HI in radians."
        )
    return Sector(lo, hi)


def prior_named(text: str) -> Smooth | None:
    """Return the prior that ``--prior`` names."""
    match = re.fullmatch(r"none|(smooth)(?::([0-9]*\.?[0-9]+))?", text)
    if not match:
        raise ValueError(f"--prior {text} is unknown. Choose none, smooth, or smooth:WEIGHT such as smooth:2.5.")
    return Smooth(match[2] and float(match[2])) if match[1] else None


def check_outputs(args: argparse.Namespace, outputs: list[Path]) -> None:
    """Refuse names that cannot be written. Even ``--overwrite`` spares the inputs, and another program's data."""
    given = [one for name in file_flags() - {"output", "resume", "design"} for one in listed(vars(args).get(name))]
    inputs = [split_source(name)[0] for name in expanded([one for one in given if isinstance(one, str | Path)])]
    for path in outputs:
        if any(same_file(path, one) for one in inputs):
            raise ValueError(f"{path} is one of the input files, and would be replaced. Choose another name.")
        check_is_ours(path)
        check_writable(path, args.overwrite)


def setup_from(args: argparse.Namespace) -> Setup:
    """Return the setup that the flags describe."""
    given = {field.name: getattr(args, field.name) for field in dataclasses.fields(Setup) if field.name in args}
    given["constraint"] = constraint_named(given.get("constraint", "unconstrained"))
    given["prior"] = prior_named(given.get("prior", "none"))
    if given.get("shift_transpose") is False:  # It was asked for, so it overrides a table's titles.
        given["shift_transpose"] = "never"
    if given.get("near_field") and "empty" in given and "mask" not in given:
        given.setdefault("free_modulus", True)  # No real beam is even across a camera.
    return Setup(**given)


@contextlib.contextmanager
def progress_bar(label: str, counts: str, stop: threading.Event, draws: bool) -> Iterator[Callable[[int, float], bool]]:
    """Yield a callback that shows progress, and asks to end once ``stop`` is set. ``draws``: a picture follows."""
    layout = f"{{desc}}: {counts} {{n}}{{postfix}} [{{elapsed}}]"
    with tqdm(desc=label, bar_format=layout, leave=False, mininterval=0.1 if sys.stderr.isatty() else 5) as bar:

        def show(count: int, residual: float) -> bool:
            if draws:
                _load_plotting()
            bar.set_postfix_str(f"residual {residual:.2e}", refresh=False)
            bar.update(count - bar.n)
            return stop.is_set()

        yield show


def unit_of_progress(problem: Problem, otherwise: str = "step") -> str:
    """Return what a callback counts."""
    if isinstance(problem.optics, Microscope):
        return "tile" if len(windows_of(problem)) > 1 else "step"
    return "frame" if is_long(problem) or (problem.series and problem.speckle) else otherwise


def solve_with_bar(
    label: str,
    stop: threading.Event,
    problem: Problem,
    method: Method | Joint | str,
    draws: bool = True,
    **options: Any,
) -> Result:
    """Solve under a progress bar, until done or until ``stop`` is set."""
    with progress_bar(label, unit_of_progress(problem), stop, draws) as show:
        result = solve(problem, method, callback=show, **options)
    return on_host(result)  # On JAX's arrays, each comparison in the report would be a program to compile.


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C or SIGTERM into an event, so that the state can be saved. A second one ends the run.

    A closed terminal may hang up twice, so that never ends it, and under ``nohup`` it does nothing.
    """
    stop, hangups = threading.Event(), [signal.SIGHUP] if os.name == "posix" else []

    def handle(number: int, _: object) -> None:
        if stop.is_set() and number not in hangups:
            raise KeyboardInterrupt
        stop.set()

    signals = [signal.SIGINT, signal.SIGTERM, *(one for one in hangups if signal.getsignal(one) != signal.SIG_IGN)]
    signals *= threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handle) for number in signals}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@functools.cache
def _load_plotting() -> None:
    """Import matplotlib on the side. It takes about as long as the steps of a small solve, which leave Python idle."""
    threading.Thread(target=importlib.import_module, args=("matplotlib.pyplot",)).start()


def save_picture(
    path: Path, overwrite: bool, problem: Problem, result: Result | Mapping[str, Result], **sample: Any
) -> None:
    """Write the picture of one result or several."""
    from pumjax.plotting.results import plot_result, plt  # Slow to import, and not every run draws.

    figure = plot_result(problem, result, **sample)
    with writing(path, overwrite) as draft:
        figure.savefig(draft, format="png", dpi=100, pil_kwargs={"compress_level": 2})
    plt.close(figure)
