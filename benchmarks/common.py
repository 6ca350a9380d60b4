"""What the benchmark scripts share."""

import argparse
import math
from collections.abc import Callable, Iterable

import pumjax as pj

CLASSES = {
    "nonnegative": pj.NonNegative(),
    "sector": pj.Sector(0, math.pi / 2),
    "unconstrained": pj.Unconstrained(),
    "real": pj.Real(),
}
PAPER_CLASSES = ("nonnegative", "sector", "unconstrained")


def header(*names: str) -> None:
    """Start a Markdown table."""
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    """Print a row of one."""
    print("|", " | ".join(f"{float(f'{x:.3g}'):g}" if isinstance(x, float) else str(x) for x in cells), "|", flush=True)


def main(description: str | None, sections: Iterable[Callable[[], None]]) -> None:
    """Run the sections named on the command line, or all."""
    known = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(known)} (default: all)")
    names = parser.parse_args().sections or list(known)
    if unknown := set(names) - set(known):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    for name in names:
        print(f"\n## {name}: {known[name].__doc__}", flush=True)
        known[name]()
