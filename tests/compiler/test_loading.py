"""What would make LLVM's loader abort, or its code crash, is an error or cannot happen."""

import ctypes
import math
import platform
import re
import sys
import threading

import jax
import numpy as np
import pytest
from jax import lax

from cstr_jax.compiler import native
from cstr_jax.compiler.instructions import library_call
from cstr_jax.compiler.kernels import accelerated
from cstr_jax.compiler.loading import load
from tests.support import output_of, start_python

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def loaded(callee, text):
    processor = native.this_processor()
    text += f"""
define double @entry(double %x) #0 {{
  %y = call double @{callee}(double %x)
  ret double %y
}}
attributes #0 = {{ nounwind }}"""
    address = load(native.object_code(text, processor), "entry", native.machine_for(processor))
    return ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(address)


def test_code_reaches_the_c_library():
    assert loaded("f", library_call("f", "sinh", np.dtype(float), 1))(0.5) == math.sinh(0.5)


def test_a_function_that_the_c_library_lacks_is_an_error():
    with pytest.raises(RuntimeError, match="no function absent"):
        loaded("f", library_call("f", "absent", np.dtype(float), 1))


@pytest.mark.parametrize("name", ["sinh", "absent"])
def test_an_outside_symbol_is_an_error(name):
    with pytest.raises(RuntimeError, match=f"needs {name} from outside"):
        loaded(name, f"declare double @{name}(double)")


def test_a_file_that_is_no_object_is_an_error():
    with pytest.raises(RuntimeError, match="neither 64-bit ELF nor Mach-O"):
        load(b"\x64\x86" + bytes(100), "entry", None)


def crowded(x):
    """Every value is needed in every turn, so most of them wait on the stack."""
    return lax.scan(lambda x, _: (x * x[::-1] + 1 / x[1], None), x, length=3)[0]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_the_stack_has_room_for_the_frame():
    processor = native.Processor("x86_64-unknown-linux-gnu", "haswell", "", 32)
    source = native.source_of(jax.make_jaxpr(crowded)(np.ones(40)), [True], 64, processor)
    machine = native.machine_for(processor)
    listing = machine.emit_assembly(native.module_of(source.text, machine))
    frames = sum(map(int, re.findall(r"subq\s+\$(\d+), %rsp", listing)))
    assert 4096 < frames < (source.scratch_bytes - 2**17) / 4


def test_a_kernel_with_many_spills_is_right():
    x = np.random.default_rng(0).uniform(0.5, 1, (33, 24))
    found = jax.jit(jax.vmap(accelerated(crowded)))(x)
    np.testing.assert_allclose(found, jax.vmap(crowded)(x), rtol=1e-5)


START = '''
import jax, jax.numpy as jnp, numpy as np
from cstr_jax.compiler.native import call_native

RATES = np.linspace(-1, 0, 60)

def kernel(shift):
    """Its code takes several pages, and its constants one."""
    jaxpr = jax.make_jaxpr(lambda x: jnp.arctan(x) + jnp.exp(x * RATES).sum() + shift)(1.0)
    return jax.jit(lambda x: call_native(jaxpr, [True], [x])[0])

def is_right(function, shift):
    return np.allclose(function(np.ones(8)), np.pi / 4 + np.exp(RATES).sum() + shift)
'''


@pytest.mark.slow
@linux_only
def test_a_kernel_loads_where_free_memory_is_scattered():
    script = """
import ctypes, mmap
assert is_right(kernel(0.5), 0.5)
holes = [mmap.mmap(-1, 4096) for _ in range(400)]
gulf = np.zeros(5 * 2**27)  # never touched, so it takes no memory
plugs = []
for _ in range(40_000):  # until only single pages are free on this side of it
    plugs.append(mmap.mmap(-1, 8192))
    if ctypes.addressof(ctypes.c_char.from_buffer(plugs[-1])) < gulf.ctypes.data:
        break
del holes[::2]
print(all(is_right(kernel(shift), shift) for shift in (1.5, 2.5, 3.5)))
"""
    assert output_of(start_python(START + script)).split() == ["True"]


@pytest.mark.slow
def test_kernels_outlive_a_reload_of_the_package():
    script = """
import gc, sys
old = kernel(0.5)
assert is_right(old, 0.5)
for name in [name for name in sys.modules if name.startswith("cstr_jax")]:
    vars(sys.modules.pop(name)).clear()
gc.collect()
from cstr_jax.compiler.native import call_native
print(is_right(old, 0.5), is_right(kernel(0.5), 0.5))
"""
    assert output_of(start_python(START + script)).split() == ["True", "True"]


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs a very small stack")
def test_a_kernel_runs_on_a_thread_whose_stack_is_smaller_than_its_frame():
    script = """
import threading, jax, numpy as np
from cstr_jax.compiler.native import call_native
jax.config.update("jax_cpu_enable_async_dispatch", False)  # so the calling thread runs it

def turn(xs, _):
    return [x * y[::-1] for x, y in zip(xs, xs[1:] + xs[:1])], None

xs = [np.ones((100, 16), "f")] * 16
jaxpr = jax.make_jaxpr(lambda xs: jax.lax.scan(turn, xs, length=2)[0])([x[:, 0] for x in xs])
run = jax.jit(lambda xs: call_native(jaxpr, [True] * len(xs), xs))
run(xs)
threading.stack_size(2**16)
threading.Thread(target=lambda: print(np.array(run(xs)).mean())).start()
"""
    assert output_of(start_python(script)).split() == ["1.0"]


def test_llvm_needs_no_room_on_the_callers_stack(monkeypatch):
    threads, real = [], native.module_of

    def watched(*arguments):
        threads.append(threading.current_thread())
        return real(*arguments)

    monkeypatch.setattr(native, "module_of", watched)
    with pytest.raises(RuntimeError, match="parsing error"):
        native.object_code("nonsense", native.this_processor())
    assert threads[0] is not threading.current_thread() and threading.stack_size() == 0
