"""Code for processors other than this one."""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from cstr_jax.compiler import native, probe_kernel
from cstr_jax.compiler.loading import symbols_of
from cstr_jax.compiler.native import Processor, machine_for, module_of, object_code, source_of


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


def test_code_for_arm_needs_no_optional_instructions():
    processor = Processor("aarch64-unknown-linux-gnu", "neoverse-v1", "+neon", 16)
    source = source_of(jax.make_jaxpr(varied)(np.ones(2), np.ones(150)), [True] * 2, 4, processor)
    machine = machine_for(processor)
    assert not re.search(r"\bz\d+\.", machine.emit_assembly(module_of(source.text, machine)))  # SVE


def every_instruction(x, y):
    """Whatever LLVM might turn into a call, with a frame of several pages."""
    rounded = [lax.round(x[0]), jnp.rint(x[1]), jnp.floor(x[2]), jnp.ceil(x[3])]
    others = [x[0] % x[1], jnp.maximum(x[0], x[1]), jnp.sqrt(x[0]), jnp.exp(x[0]), x[0] ** x[1]]
    whole = (x[0].astype(int) // x[1].astype(int)).astype(jnp.uint32).astype(x.dtype)
    return rounded, others, whole, jnp.zeros(500), y, (x * x[::-1]) / x.sum()


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "processor",
    [
        Processor("x86_64-pc-windows-msvc", "haswell", "", 32),
        Processor("x86_64-apple-darwin23.0.0", "haswell", "", 32),
        Processor("arm64-apple-darwin23.0.0", "apple-m1", "+neon", 16),
        Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon", 16),
    ],
    ids=lambda processor: processor.triple,
)
def test_code_for_other_systems_names_no_outside_symbol(processor, x64):
    with jax.enable_x64(x64):
        jaxpr = jax.make_jaxpr(every_instruction)(np.ones(30), np.ones(500))
        text = source_of(jaxpr, [True, True], 32, processor).text
    symbols = dict(symbols_of(object_code(text, processor)))
    assert all(symbols.values())
    assert {"handler", "pointer_to_fmod" if x64 else "pointer_to_fmodf"} <= set(symbols)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="stands in for other systems")
@pytest.mark.parametrize("system", ["apple-darwin23.0.0", "pc-windows-msvc"])
def test_code_for_other_systems_on_this_processor_loads_and_runs(system, monkeypatch):
    here, register = native.this_processor(), native._loaded
    is_x86 = here.triple.startswith("x86_64")
    if "windows" in system and not is_x86:
        pytest.skip("JAX has no release for Windows on Arm")

    def callable_from_linux(text, processor):
        if is_x86:  # only the calls that cross the kernel's edge change their convention
            text = text.replace("define ptr @handler", "define x86_64_sysvcc ptr @handler")
            text = re.sub(r"tail call (\w+ %function)", r"call x86_64_sysvcc \1", text)
        return register(f"{text}; for {system}", processor)

    other = here._replace(triple=f"{'x86_64' if is_x86 else 'arm64'}-{system}")
    monkeypatch.setattr(native, "this_processor", lambda: other)
    monkeypatch.setattr(native, "_loaded", callable_from_linux)
    assert probe_kernel.agrees(np.float32)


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
