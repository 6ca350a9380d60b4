"""Run the benchmarks, and write their tables into docs/benchmarks.md. A run that was stopped goes on where it was.

The page marks each table with its script and section, and with the environment variable that it needs, if any.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
PAGE, FINISHED = HERE.parent / "docs/benchmarks.md", HERE.parent / "build/benchmarks"
_TABLE = re.compile(r"(<!-- (\w+)\.py (\w+)(?:, needs (\w+))? -->\n).*?(<!-- end -->)", re.DOTALL)


def measure(script: str, section: str) -> bool:
    """Run a section in a process of its own, unless it is finished. Return whether it now is."""
    if not (path := FINISHED / f"{script}.{section}.md").exists():
        print(f"Running {script}.py {section}", flush=True)
        done = subprocess.run(
            [sys.executable, HERE / f"{script}.py", section], stdout=subprocess.PIPE, encoding="utf-8"
        )
        if done.returncode == 0:
            path.write_text(re.sub(r"(?m)^## .*\n", "", done.stdout).strip(), "utf-8")
    return path.exists()


def with_tables(page: str) -> str:
    """Return the page with the tables of all finished sections in their places."""

    def renewed(table: re.Match[str]) -> str:
        path = FINISHED / f"{table[2]}.{table[3]}.md"
        return f"{table[1]}\n{path.read_text('utf-8')}\n\n{table[5]}" if path.exists() else table[0]

    return _TABLE.sub(renewed, page)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="scripts such as light, or sections such as light.gap (default: all)")
    names, left = parser.parse_args().names, []
    tables = [(script, section, needs) for _, script, section, needs, _ in _TABLE.findall(PAGE.read_text("utf-8"))]
    if unknown := set(names) - {name for script, section, _ in tables for name in (script, f"{script}.{section}")}:
        parser.error(f"the page has no table of {', '.join(unknown)}")
    FINISHED.mkdir(parents=True, exist_ok=True)
    for script, section, needs in tables:
        if names and script not in names and f"{script}.{section}" not in names:
            continue
        if needs and needs not in os.environ:
            print(f"Skipped {script}.py {section}, which needs {needs}")
        elif not measure(script, section):
            left.append(f"{script}.{section}")
        PAGE.write_text(with_tables(PAGE.read_text("utf-8")), "utf-8")
    if left:
        sys.exit(f"These failed, and keep their old tables: {', '.join(left)}. Run this again to try only them.")
    shutil.rmtree(FINISHED)
