"""``pumjax simulate``."""

import argparse
import shlex
from pathlib import Path

import jax
import numpy as np
import tifffile

from pumjax import simulate
from pumjax.cli.common import constraint_named
from pumjax.cli.config import config_text
from pumjax.cli.output import Exit, Report
from pumjax.io.conventions import Conventions
from pumjax.io.formats.atomic import check_writable, writing
from pumjax.io.geometry import OPTICAL_SETTINGS, settle_optics
from pumjax.io.ownership import check_is_ours


def run(args: argparse.Namespace, report: Report) -> Exit:
    """Write centred intensities, the mask's estimate, the truth and a set-up, and print the command to solve them."""
    geometry = {name: getattr(args, name) for name in OPTICAL_SETTINGS if name in args}
    if isinstance(spectrum := geometry.get("bandwidth"), str):  # The set-up file's paths count from its own folder.
        geometry["bandwidth"] = str(Path(spectrum).expanduser().resolve())
    distances = np.ones(np.size(geometry.get("distance", 0)), bool)
    optics = settle_optics(Conventions((), **geometry), [], distances, (2 * args.size,) * 2, [])
    picture = simulate.image(args.image, args.size)
    problem, truth = simulate.measure(
        jax.random.key(args.seed),
        np.stack([np.rot90(picture, turns) for turns in range(4)]) if args.series else picture,
        series=args.series,
        empty=args.series,
        constraint=constraint_named(args.constraint),
        mask=args.mask_kind,
        delta=args.delta,
        noise=args.photons,
        noise_kind="photons",
        optics=optics,
        errors=args.errors,
        dead=args.dead,
    )
    names = "pattern.tif", "empty.tif" if args.series else "mask.npy", "truth.npz", "setup.toml"
    paths = pattern, second, answer, config = [args.output / name for name in names]
    args.output.mkdir(parents=True, exist_ok=True)
    for path in [answer] if answer.exists() else paths:  # Our own truth vouches for the frames beside it.
        check_is_ours(path)
    for path in paths:
        check_writable(path, args.overwrite)
    intensities = np.fft.fftshift(np.asarray(problem.magnitudes) ** 2, (1, 2))
    _write_frames(pattern, intensities[: problem.frames_with_object], args.overwrite)
    with writing(answer, args.overwrite) as draft, draft.open("wb") as file:
        np.savez(file, object=truth.object, mask=truth.mask, format="pumjax-truth", version=1)

    if args.series:  # The design is left out, since it is not needed.
        _write_frames(second, intensities[-1], args.overwrite)
        settings = {"series": True, "empty": second.name, "object_size": args.size}
        flags = ["--series", "--empty", str(second), "--object-size", str(args.size)]
    else:
        uniform = not problem.constraint.rays  # A complex object's last pattern has no mask.
        with writing(second, args.overwrite) as draft, draft.open("wb") as file:
            np.save(file, problem.mask[: len(problem.mask) - uniform].squeeze())
        bound = args.delta if args.errors == "even" and not args.dead else "auto"
        settings = {"mask": [second.name] + ["uniform"] * uniform, "delta": bound}
        flags = ["--mask", str(second), *["--mask", "uniform"] * uniform]
        flags += ["--delta", bound if bound == "auto" else f"{bound:g}"]
    with writing(config, args.overwrite) as draft:
        settings = {"patterns": pattern.name} | settings | {"constraint": args.constraint} | geometry
        draft.write_text(config_text(settings), "utf-8")

    words = ["--config", str(config)] if geometry else [str(pattern), *flags, "--constraint", args.constraint]
    command = shlex.join(["pumjax", "reconstruct", *words])
    report.add(f"Wrote {', '.join(map(str, paths))}", f"Try: {command}", files=list(map(str, paths)), command=command)
    return Exit.OK


def _write_frames(path: Path, frames: np.ndarray, overwrite: bool) -> None:
    with writing(path, overwrite) as draft:
        tifffile.imwrite(draft, frames.squeeze(), photometric="minisblack")
