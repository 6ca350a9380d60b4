"""Seeded property tests and fuzzing of the readers. PUMJAX_FUZZ sets the number of tries for each parser."""

import argparse
import contextlib
import os
import random
import warnings
from pathlib import Path

import numpy as np
import pytest
from writers import FRAMES, STACKS

import pumjax as pj
from pumjax.cli import values
from pumjax.cli.arguments import parse, with_config
from pumjax.io.formats.reading import _choose_frames

TRIES = int(os.environ.get("PUMJAX_FUZZ", 300))
ENCODINGS, LINE_ENDS = ("utf-8", "utf-8-sig", "utf-16", "cp1252"), ("\n", "\r\n", "\r")
SET_UP = (
    "# Größe\npatterns = ['a.tif']\ndelta = [0.3, 'auto']\nframes = '0:9:2'\n[optics]\npixel = '8um'\nlens = false\n"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def configured(content):
    Path("a.toml").write_bytes(content)
    argv = ["reconstruct", "--config", "a.toml"]
    return vars(with_config(parse(argv), argv))


def table(content, doubts="ignore"):
    Path("a.csv").write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter(doubts)
        return pj.io.read_array("a.csv")


@pytest.mark.parametrize("name", FRAMES)
def test_random_arrays_come_back(name):
    rng = np.random.default_rng(list(name.encode()))
    wide = name in STACKS or name == "a.txt"
    for trial in range(4):
        shape = (*rng.integers(2, 6, int(name in STACKS and trial % 2)), *rng.integers(5, 30, 2))
        dtype = rng.choice(["u1", "u2", "i4", "f4", "f8"]) if wide else "u2"
        array = rng.uniform(-100 * (dtype[0] != "u"), 250, shape).astype(dtype)
        FRAMES[name](Path(f"{trial}{name}"), array)
        np.testing.assert_array_equal(pj.io.read_array(f"{trial}{name}"), array)


def test_a_table_is_read_right_or_refused_however_it_is_spelled():
    chooser, rng, read = random.Random(0), np.random.default_rng(0), 0
    for _ in range(300):
        whole = chooser.random() < 0.5
        numbers = rng.uniform(-5000, 5000, (rng.integers(3, 7), chooser.choice([2, 6, 8]))).round(0 if whole else 2)
        separator, thousands = (
            chooser.choice([",", ";", "\t", " ", "|"]),
            chooser.choice(["", "", ",", ".", " ", "\xa0"]),
        )
        decimal = "," if thousands == "." else chooser.choice(".,") if thousands != "," else "."
        if separator in (decimal, thousands):
            continue
        spell = str.maketrans({",": thousands, ".": decimal})
        lines = [separator.join(f"{x:,.{2 * (not whole)}f}".translate(spell) for x in row) for row in numbers]
        lines = [*["Meßwerte, run 7"] * chooser.randint(0, 1), *lines, *[""] * chooser.randint(0, 2)]
        with contextlib.suppress(ValueError):
            found = table(chooser.choice(LINE_ENDS).join(lines).encode(chooser.choice(ENCODINGS)), "error")
            np.testing.assert_array_equal(found, numbers, err_msg=repr(lines))
            read += 1
    assert read > 100  # Of about 220. The others have marks that could be read two ways.


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("#DIV/0!,2\n3,#N/A\n", [[np.nan, 2], [3, np.nan]]),
        ("n,y,x\n1,5,6\n2,7,8\n3,9,1\n4,2,3\n", [[5, 6], [7, 8], [9, 1], [2, 3]]),
        ("1 020;30\n5;2 445\n", [[1020, 30], [5, 2445]]),
        ("1,5,6\n2,7,8\n3,9,1\n4,2,3\n", "row numbers"),
        ("1,2\n,\n3,4\n", "empty cells in line 2"),
        ("1,2,3,\n4,5,6,\n", "ends each row"),
        ("1.020;30\n5;2.445\n", "thousands or decimals"),
    ],
)
def test_nothing_in_a_table_is_dropped_in_silence(content, expected):
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            table(content.encode())
    else:
        np.testing.assert_array_equal(table(content.encode()), expected)


def test_a_set_up_means_the_same_in_any_encoding():
    expected = configured(SET_UP.encode())
    for encoding in ENCODINGS:
        for end in LINE_ENDS:
            assert configured(SET_UP.replace("\n", end).encode(encoding)) == expected


@pytest.mark.parametrize("content", ["a." * 2000 + "seed = 7", "seed = " + "[" * 2000], ids=["tables", "lists"])
def test_a_set_up_that_nests_too_deeply_is_refused(content):
    with pytest.raises(ValueError, match="too deeply"):
        configured(content.encode())


PARSERS = {
    "table": (table, 'run 7\n1,5;-2;3e4\n"4";nan;1+2i\n7;8;#N/A\n'),
    "name": (lambda raw: pj.io.read_array(raw.decode("latin-1")), "~/data/run[1]*.h5::entry/data"),
    "length": (
        lambda raw: [read(raw.decode("latin-1")) for read in (values.distances, values.wavelength)],
        "-1.5e-3 um",
    ),
    "frames": (lambda raw: _choose_frames(values.frames(raw.decode("latin-1")), 50), "-40:25:2"),
    "set-up": (configured, SET_UP),
}
PIECES = [
    *"0123456789.,;:-+eE \t\n\r\0'\"[]{}=#*?\\~%_\xff",
    "::",
    "inf",
    "nan",
    "9" * 30,
    "1e999",
    "eV",
    "true",
    "\xfe\xff",
]


@pytest.mark.parametrize("name", PARSERS)
def test_fuzzing_gives_a_result_or_a_plain_error(name):
    (parser, seed), chooser, outcomes = PARSERS[name], random.Random(name), set()
    for _ in range(TRIES):
        text = seed
        for _ in range(chooser.randint(1, 5)):
            start = chooser.randrange(len(text) + 1)
            text = (
                text[:start]
                + chooser.choice(["", *PIECES]) * chooser.choice([1, 1, 1, 2, 300])
                + text[start + chooser.randint(0, 3) :]
            )
        try:
            parser(text.encode("latin-1"))
        except (ValueError, argparse.ArgumentTypeError) as error:
            outcomes.add(str(error)[-20:])
            assert name != "table" or "damaged" not in str(error) or "codec" in str(error), repr(text)
    assert outcomes


@pytest.mark.parametrize(
    ("top", "said"), [("y,x\nn/a,1.25\n", "'n/a, 1.25' is left out"), ("X (um),Y (um)\n", "--shift-transpose")]
)
def test_a_title_that_may_be_data_or_swaps_the_axes_is_reported(tmp_path, top, said):
    (tmp_path / "table.csv").write_text(f"{top}－１．５,2\n3,4.5\n", encoding="utf-8")
    with pytest.warns(UserWarning, match=said):
        assert pj.io.read_array(tmp_path / "table.csv").tolist() == [[-1.5, 2], [3, 4.5]]
