"""``pumjax simulate``."""

import argparse
import shlex

import jax
import numpy as np
import tifffile

from pumjax import simulate
from pumjax.cli.common import constraint_named
from pumjax.cli.config import config_text
from pumjax.cli.output import Exit, Report
from pumjax.formats.atomic import check_writable, writing
from pumjax.measurement.conventions import Conventions
from pumjax.measurement.geometry import OPTICAL_SETTINGS, settle_optics

_NAMES = ("pattern.tif", "mask.npy", "truth.npz", "setup.toml")


def run(args: argparse.Namespace, report: Report) -> Exit:
    """Write centred intensities, the mask's estimate, the truth and a set-up, and print the command to solve them."""
    geometry = {name: getattr(args, name) for name in OPTICAL_SETTINGS if name in args}
    distances = np.ones(np.size(geometry.get("distance", 0)), bool)
    optics = settle_optics(Conventions((), **geometry), [], distances, (2 * args.size,) * 2, [])
    problem, truth = simulate.measure(
        jax.random.key(args.seed),
        simulate.image(args.image, args.size),
        constraint=constraint_named(args.constraint),
        mask=args.mask_kind,
        delta=args.delta,
        noise=args.photons,
        noise_kind="photons",
        optics=optics,
        errors=args.errors,
        dead=args.dead,
    )
    paths = pattern, mask, answer, config = [args.output / name for name in _NAMES]
    args.output.mkdir(parents=True, exist_ok=True)
    for path in paths:
        check_writable(path, args.overwrite)
    uniform = not problem.constraint.rays  # A complex object's last pattern has no mask.
    intensities = np.fft.fftshift(np.asarray(problem.magnitudes) ** 2, (1, 2))
    with writing(pattern, args.overwrite) as draft:
        tifffile.imwrite(draft, intensities.squeeze(), photometric="minisblack")
    with writing(mask, args.overwrite) as draft, draft.open("wb") as file:
        np.save(file, problem.mask[: len(problem.mask) - uniform].squeeze())
    with writing(answer, args.overwrite) as draft, draft.open("wb") as file:
        np.savez(file, object=truth.object, mask=truth.mask, format="pumjax-truth", version=1)
    bound = args.delta if args.errors == "even" and not args.dead else "auto"
    files = {"patterns": pattern.name, "mask": [mask.name] + ["uniform"] * uniform}
    with writing(config, args.overwrite) as draft:
        draft.write_text(config_text(files | {"delta": bound, "constraint": args.constraint} | geometry), "utf-8")

    masks = ["--mask", str(mask)] + ["--mask", "uniform"] * uniform
    flags = ["--delta", bound if bound == "auto" else f"{bound:g}", "--constraint", args.constraint]
    command = shlex.join(
        ["pumjax", "reconstruct", *(["--config", str(config)] if geometry else [str(pattern), *masks, *flags])]
    )
    report.add(f"Wrote {', '.join(map(str, paths))}", f"Try: {command}", files=list(map(str, paths)), command=command)
    return Exit.OK
