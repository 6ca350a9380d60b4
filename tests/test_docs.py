"""The examples in the README and the docs run, and the interface page lists what is public."""

import re
import shlex
from pathlib import Path

import pytest

import pumjax as pj
from pumjax.cli.arguments import parse

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, cli):
    """A page's Python blocks and pumjax commands run in order, in one folder. Blocks marked "py" are sketches."""
    text, names = page.read_text(), {}
    for language, block in re.findall(r"```(python|console)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
        for command, printed in re.findall(
            r"^\$ pumjax (.*)\n((?:[^$].*\n)*)", block.replace("\\\n", ""), re.MULTILINE
        ):
            status, out, _ = cli(*shlex.split(command))
            assert status == (3 if "Verdict: failed" in printed else 0), command
            for line in re.findall(
                r"^(?:Verdict|Best reading|Wrote|Values|Unmeasured|Light sets).*", printed, re.MULTILINE
            ):
                assert line in out
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings], anchor


def test_commands_for_the_readers_own_files_parse_and_spare_their_inputs():
    text = "".join(page.read_text() for page in PAGES).replace("\\\n", "")
    commands = [shlex.split(line, comments=True) for line in re.findall(r"(?m)^pumjax (reconstruct .*)", text)]
    assert len(commands) > 5
    for words in commands:
        assert words.count(str(parse(words).output)) == ("-o" in words), words


def test_every_public_name_is_documented():
    text = (ROOT / "docs/interface.md").read_text()
    names = [name for module in (pj, pj.simulate, pj.theory, pj.io) for name in module.__all__]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", text)] == []


def test_every_public_name_has_a_docstring_for_the_reference():
    modules = pj, pj.simulate, pj.theory, pj.io
    assert [name for module in modules for name in module.__all__ if not getattr(module, name).__doc__] == []


def test_every_flag_has_help_and_the_manual_names_no_other(cli):
    helps = [cli(name, "-h")[1] for name in ("demo", "simulate", "reconstruct", "diagnose", "images", "plan")]
    assert [bare for text in helps for bare in re.findall(r"(?m)^  (--\S+(?: \S+)?)\n(?!   )", text)] == []
    flags, text = re.compile(r"(?<![\w-])--[a-z][a-z-]+"), "".join(page.read_text() for page in PAGES)
    of_other_programs = {"--no-compile", "--docformat", "--nodes", "--ntasks-per-node"}
    assert set(flags.findall(text)) - set(flags.findall("".join(helps))) == of_other_programs
