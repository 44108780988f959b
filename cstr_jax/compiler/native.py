"""Compile a traced program to machine code with llvmlite, and let XLA call it."""

import ctypes
import hashlib
import os
import re
import threading
import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from cstr_jax.compiler import analysis, tensors
from cstr_jax.compiler.assembly import Assembly
from cstr_jax.compiler.graph import Buffer, Call, Graph, Node
from cstr_jax.compiler.loading import load
from cstr_jax.compiler.probe import SWITCH, objection_to_kernels
from cstr_jax.compiler.routine_call import source_named
from cstr_jax.compiler.translation import translate
from cstr_jax.host.cache import kept

if TYPE_CHECKING:
    from llvmlite.binding import ModuleRef, TargetMachine

# Several vectors at once hide each operation's latency. A long loop has enough to do without
# them, and its values then stay in the first-level cache. Pairs of (most values, vectors):
_VECTORS = ((350, 4), (800, 2))
# With AVX-512, a loop this short gains from eight. Only a small program takes them, since they
# take longer to compile.
_SHORT_LOOP, _SMALL_PROGRAM = 175, 1000
_MOST_SCRATCH_BYTES = 64e6
_COMPILER_STACK_BYTES = 2**25

_LOCK = threading.RLock()  # LLVM's global context is not safe for threads
_EXAMINING = threading.Lock()  # so that threads share one trial
_LOADED: dict[str, bytes] = {}  # object code, by its name in XLA


class Processor(NamedTuple):
    triple: str
    name: str
    features: str
    vector_bytes: int


class Source(NamedTuple):
    text: str
    width: int  # the number of runs, rounded up to whole vectors; 0 without a batch
    scratch_bytes: int


def why_switched_off() -> str | None:
    choice = os.environ.get(SWITCH, "")
    return f"{SWITCH} is {choice}" if choice.lower() in ("0", "false", "off") else None


def this_processor() -> Processor | None:
    """None where kernels cannot run, for the reason that `why_no_processor` gives."""
    with _EXAMINING:
        found = _examined()
    return found if isinstance(found, Processor) else None


def why_no_processor() -> str | None:
    with _EXAMINING:
        found = _examined()
    return found if isinstance(found, str) else None


@cache
def _examined() -> Processor | str:
    try:
        if (processor := _host_processor()) is None:
            return "kernels need AVX2 with FMA, or a 64-bit Arm processor"
        if (objection := objection_to_kernels(str(processor))) is None:
            return processor
    except (ImportError, OSError, RuntimeError) as error:
        objection = f"llvmlite does not work here: {error}"
    warnings.warn(
        f"cstr_jax runs through XLA, which is slower than its kernels, because {objection}. "
        "Set CSTR_JAX_KERNELS=0 to choose XLA without this warning",
        stacklevel=1,
    )
    return f"kernels are off because {objection}"


def _host_processor() -> Processor | None:
    """None without fused multiply-add. XLA's own cap on the instructions applies here too."""
    from llvmlite import binding as llvm

    triple, name = llvm.get_process_triple(), llvm.get_host_cpu_name()
    if triple.startswith(("aarch64", "arm64")):
        return Processor(triple, name, "+neon", 16)
    has = llvm.get_host_cpu_features() if triple.startswith("x86_64") else {}
    cap = re.search(r"xla_cpu_max_isa=(\w+)", os.environ.get("XLA_FLAGS", ""))
    isa = cap[1].upper() if cap else ""
    if not (has.get("avx2") and has.get("fma")) or isa in ("SSE4_2", "AVX"):
        return None
    if isa == "AVX2":
        has = {
            feature: on and not feature.startswith(("avx512", "avx10"))
            for feature, on in has.items()
        }
    features = ",".join(f"{'+' if on else '-'}{feature}" for feature, on in sorted(has.items()))
    return Processor(triple, name, features, 64 if has.get("avx512f") else 32)


def source_of(
    jaxpr: ClosedJaxpr, batched: Sequence[bool], runs: int, processor: Processor
) -> Source:
    """A `batched` operand, and then every result, has a last axis of `runs`."""
    graph = Graph()
    operands = [Buffer(a.dtype, a.size, "operand", k) for k, a in enumerate(jaxpr.in_avals)]
    results = [Buffer(a.dtype, a.size, "result", k) for k, a in enumerate(jaxpr.out_avals)]
    pairs = zip(jaxpr.in_avals, operands, strict=True)
    values = translate(graph, jaxpr, [tensors.in_memory(graph, a.shape, b) for a, b in pairs])
    for buffer, value in zip(results, values, strict=True):
        tensors.write(graph, buffer, value.shape, value.__getitem__)
    analysis.remove_unused(graph, results)
    lanes = 0
    if runs > 1:
        varying = [
            buffer for buffer, is_batched in zip(operands, batched, strict=True) if is_batched
        ]
        analysis.mark_varying(graph, varying + results)
        lanes = _lanes(graph, runs, processor)
    width = -(-runs // lanes) * lanes if lanes else 0
    inverted = analysis.invertible_divisions(graph, results)
    assembly = Assembly(graph, inverted, lanes, width, len(results))
    text = f"{assembly.text()}\n{_handler()}\n{_attributes(processor)}"
    return Source(text, width, assembly.scratch_bytes)


def _attributes(processor: Processor) -> str:
    bits = 8 * processor.vector_bytes
    return (
        f'attributes #0 = {{ nounwind "no-stack-arg-probe" "tune-cpu"="{processor.name}" '
        f'"prefer-vector-width"="{bits}" "min-legal-vector-width"="{bits}" }}\n'
    )


def call_native(
    jaxpr: ClosedJaxpr, batched: Sequence[bool], operands: Sequence[Array]
) -> list[Array]:
    processor = this_processor()
    assert processor is not None
    runs = next((x.shape[-1] for x, flag in zip(operands, batched, strict=True) if flag), 0)
    source = source_of(jaxpr, batched, runs, processor)
    batch = (source.width or runs,) * bool(runs)
    if source.width > runs:  # copies of the last run, so that no spare lane loops for ever
        edges = [[(0, 0)] * (x.ndim - 1) + [(0, source.width - runs)] for x in operands]
        triples = zip(operands, edges, batched, strict=True)
        operands = [jnp.pad(x, edge, "edge") if flag else x for x, edge, flag in triples]
    shapes = [jax.ShapeDtypeStruct(aval.shape + batch, aval.dtype) for aval in jaxpr.out_avals]
    shapes.append(jax.ShapeDtypeStruct((source.scratch_bytes,), np.uint8))
    *results, _ = jax.ffi.ffi_call(_loaded(source.text, processor), shapes)(*operands)
    return [result[..., :runs] if source.width > runs else result for result in results]


def machine_for(processor: Processor) -> "TargetMachine":
    from llvmlite import binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    # On Windows, LLVM's loader takes only ELF objects.
    target = llvm.Target.from_triple(processor.triple + "-elf" * ("windows" in processor.triple))
    # An Arm core's name would bring in instructions, such as SVE, that the system may have off.
    name = processor.name if processor.triple.startswith("x86_64") else "generic"
    return target.create_target_machine(
        name, processor.features, opt=2, reloc="pic", codemodel="small", jit=True
    )


def module_of(text: str, machine: "TargetMachine") -> "ModuleRef":
    from llvmlite import binding as llvm

    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    if " alloca " in text:  # a routine keeps its variables in memory, and has small functions
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
    passes.add_dead_code_elimination_pass()
    passes.add_loop_rotate_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1)))
    return module


def object_code(text: str, processor: Processor) -> bytes:
    """On a thread of its own, since LLVM recurses deeply and the caller's stack may be small."""

    code = Future[bytes]()

    def work() -> None:
        try:
            machine = machine_for(processor)
            code.set_result(machine.emit_object(module_of(text, machine)))
        except BaseException as error:
            code.set_exception(error)

    usual = threading.stack_size(_COMPILER_STACK_BYTES)
    try:
        threading.Thread(target=work).start()
    finally:
        threading.stack_size(usual)
    return code.result()


def _lanes(graph: Graph, runs: int, processor: Processor) -> int:
    items = list(analysis.items_of(graph.top))
    nodes = [item for item in items if isinstance(item, Node) and item.varying]
    doubles = sum(node.dtype == np.float64 for node in nodes)
    singles = sum(node.dtype == np.float32 for node in nodes)
    busiest = max(analysis.inner_loop_sizes(graph.top), default=0)
    vectors = next((count for most, count in _VECTORS if busiest <= most), 1)
    small = len(items) <= _SMALL_PROGRAM and not any(isinstance(item, Call) for item in items)
    if small and 0 < busiest <= _SHORT_LOOP and processor.vector_bytes == 64:
        vectors = 8
    lanes = vectors * processor.vector_bytes // (8 if doubles > singles else 4)
    buffers = {node.detail.buffer for node in nodes if node.op == "load"}
    a_lane = sum(each.size * each.dtype.itemsize for each in buffers if each.home == "scratch")
    while lanes > 2 and (lanes >= 2 * runs or lanes * a_lane > _MOST_SCRATCH_BYTES):
        lanes //= 2
    return lanes


def _loaded(text: str, processor: Processor) -> str:
    """The name of the code in XLA. It is a hash, so a cached XLA program never calls other code."""
    name = "cstr_jax_" + hashlib.sha256(text.encode()).hexdigest()[:32]
    with _LOCK:
        if name not in _LOADED:
            register(name, _kept_code(name, text, processor))
    return name


def _kept_code(name: str, text: str, processor: Processor) -> bytes:
    key = f"{name} {processor} {version('llvmlite')} {version('cstr_jax')}"
    return kept(key, lambda: object_code(text, processor))


@cache
def _routine_address(name: str) -> int:
    """A routine suits any sizes, so a process compiles it once for all of its kernels."""
    processor = this_processor()
    assert processor is not None
    code = _kept_code(name, f"{source_named(name).text}\n{_attributes(processor)}", processor)
    return load(code, "entry", machine_for(processor))


def register(name: str, code: bytes) -> None:
    """Let XLA call this processor's object `code` by `name`."""
    processor = this_processor()
    assert processor is not None
    with _LOCK:
        if name not in _LOADED:
            address = load(code, "handler", machine_for(processor), _routine_address)
            handler = ctypes.CFUNCTYPE(ctypes.c_void_p)(address)
            try:
                jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            except jax.errors.JaxRuntimeError as error:
                if "Duplicate" not in str(error):  # the same code, from before a reload
                    raise
            _LOADED[name] = code
            _keep_freed_memory()


@cache
def _keep_freed_memory() -> None:
    """Or each call would fetch its scratch space from the system again, a page at a time.

    glibc keeps up to twice the largest block, below 32 MiB, that a program has freed.
    """
    with suppress(MemoryError):
        np.empty(30 * 2**20, np.uint8)


def code_of(names: Iterable[str]) -> dict[str, bytes]:
    """The object code of those `names` that are kernels."""
    return {name: _LOADED[name] for name in names if name in _LOADED}


@cache
def _handler() -> str:
    """XLA's entry point. The offsets are those of the structs in `xla/ffi/api/c_api.h`.

    XLA first calls it with a metadata extension, to ask which version of that header it follows.
    """
    header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text("utf-8")
    major, minor = re.findall(r"#define XLA_FFI_API_M[AI][JN]OR (\d+)", header)
    version = f"<{{i64 24, ptr null, i32 {major}, i32 {minor}, i32 0}}>"
    return f"""define ptr @handler(ptr %frame) #0 {{
  %extension_at = getelementptr i8, ptr %frame, i64 8
  %extension = load ptr, ptr %extension_at
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %execute, label %extended
extended:
  %type_at = getelementptr i8, ptr %extension, i64 8
  %type = load i32, ptr %type_at
  %asks = icmp eq i32 %type, 1
  br i1 %asks, label %answer, label %execute
answer:
  %metadata_at = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %metadata_at
  %version = getelementptr i8, ptr %metadata, i64 8
  store <{{i64, ptr, i32, i32, i32}}> {version}, ptr %version
  ret ptr null
execute:
  %operands_at = getelementptr i8, ptr %frame, i64 72
  %results_at = getelementptr i8, ptr %frame, i64 112
  %operands = load ptr, ptr %operands_at
  %results = load ptr, ptr %results_at
  call void @run(ptr %operands, ptr %results)
  ret ptr null
}}"""
