"""Programs are compiled only when needed, and are not kept for ever."""

import functools
import gc
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations

from pumjax._core import control, programs


def collatz_steps(start):
    """A driver with a loop and a branch."""

    def step(state):
        value, count = state
        return control.when(value % 2 == 1, lambda: 3 * value + 1, value // 2), count + 1

    return control.repeat_while(lambda state: state[0] > 1, step, (start, np.int32(0)))[1]


def test_a_driver_gives_one_answer_on_the_host_under_jit_and_under_vmap():
    starts, known = np.int32([1, 6, 7, 27]), [0, 8, 16, 111]
    with compilations() as seen:
        assert [collatz_steps(start) for start in starts] == known
    assert not seen
    assert [jax.jit(collatz_steps)(start) for start in starts] == known == jax.vmap(collatz_steps)(starts).tolist()


@pytest.mark.skipif(sys.platform != "linux", reason="counts the mappings that Linux lists")
def test_new_shapes_do_not_pile_up_memory_mappings(monkeypatch):
    monkeypatch.setattr(programs, "_jitted", functools.lru_cache(3)(programs._jitted.__wrapped__))
    work = programs.program(lambda x: jnp.cos(x)[1:] * x[:-1])

    def mappings_after(sizes):
        for size in sizes:
            work(np.ones(size, np.float32))
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    before = mappings_after(range(2, 8))
    assert mappings_after(range(8, 28)) - before < 20  # Each program that stayed would add at least two.
