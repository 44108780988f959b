"""Code for processors other than this one."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from cstr_jax.compiler.native import Processor, machine_for, module_of, source_of


def varied(x, table):
    def step(c, _):
        x, large = c
        picked = table[x.astype(int)] + large[jnp.argmax(x)]
        x = jnp.exp(-x) * jnp.sin(x) + jnp.log(abs(x)) ** x + jnp.arctan(picked)
        return (lax.while_loop(lambda x: x[0] > 1, jnp.sqrt, x), large.at[x.argmin()].add(1)), x

    return lax.scan(step, (x, table), length=4)[1]


@pytest.mark.parametrize("x64", [False, True])
def test_code_is_generated_for_aarch64(x64):
    processor = Processor("aarch64-unknown-linux-gnu", "generic", "+neon", 16)
    with jax.enable_x64(x64):
        jaxpr = jax.make_jaxpr(varied)(np.ones(2), np.ones(150))
        source = source_of(jaxpr, [True, False], 4, processor)
    machine = machine_for(processor)
    code = machine.emit_object(module_of(source.text, machine))
    assert code[:4] == b"\x7fELF" and int.from_bytes(code[18:20], "little") == 183  # EM_AARCH64
    if not x64:
        assert "fmla\tv" in machine.emit_assembly(module_of(source.text, machine))


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs AVX2")
def test_avx2_code_runs():
    script = """
import sys, pytest
chosen = "ulps or awkward_arguments or random_programs or fill_the_vectors"
status = pytest.main(["-q", "-p", "no:cacheprovider", "tests/compiler", "-k", chosen])
from cstr_jax.compiler.native import this_processor
assert this_processor().vector_bytes == 32 and "+avx512" not in this_processor().features
sys.exit(status)
"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"XLA_FLAGS": "--xla_cpu_max_isa=AVX2"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
