"""The commands, and reading their flags and set-up file."""

import argparse
import importlib.metadata
from collections.abc import Sequence
from typing import Any, NoReturn

from pumjax.cli import flags
from pumjax.cli.config import names_files, read_config
from pumjax.cli.output import Exit

_COMMANDS = {
    "demo": "simulate a measurement, and reconstruct it with and without the mask update",
    "reconstruct": "recover object and mask from files",
    "images": "write the modulus, phase, optical path and height of a result, for ImageJ",
    "diagnose": "try the usual mistakes on data that fit poorly",
    "plan": "say what error a set-up allows and what light it needs, and design its mask",
    "simulate": "write a sample measurement",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(Exit.BAD_INPUT, f"pumjax: {message}\nSee {self.prog} --help.\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the flags alone."""
    return _parsers()[0].parse_args(argv)


def with_config(args: argparse.Namespace, argv: Sequence[str] | None) -> argparse.Namespace:
    """Add the settings of ``--config`` that no flag overrides."""
    if getattr(args, "config", None):
        top, commands = _parsers()
        settings = read_config(args.config, commands["reconstruct"])
        for action in commands[args.command]._actions:
            action.default = argparse.SUPPRESS
        given = vars(top.parse_args(argv))
        if given.keys() & {"origin", "center"}:  # Either places the beam.
            settings = {name: value for name, value in settings.items() if name not in ("origin", "center")}
        args = argparse.Namespace(**vars(args) | settings | given)
    if args.command in ("reconstruct", "diagnose") and not args.patterns:
        raise ValueError(f"No patterns are named. Give their files, or --config. See pumjax {args.command} --help.")
    return args


def file_flags() -> set[str]:
    """Return the settings that may name files."""
    return {action.dest for command in _parsers()[1].values() for action in command._actions if names_files(action)}


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    """Return the top parser, and each command's."""
    top = _Parser(prog="pumjax", description="Fourier phase retrieval with a roughly known or unknown mask.")
    top.add_argument("--version", action="version", version=f"pumjax {importlib.metadata.version('pumjax')}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        flags.shared(command, writes=name != "diagnose")
        getattr(flags, name)(command)
    return top, commands.choices
