"""Put object code into this process's memory.

LLVM's loader reports no errors: it aborts the process, or leaves code that cannot run. So the code
must need nothing from it but one block of memory. It names no outside symbol, and reaches the
C library through pointers that are set here.

That block is never freed. A kernel's stack is part of its scratch space, and LLVM compiles on a
thread of its own, so small thread stacks are safe.
"""

import ctypes
import struct
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from cstr_jax.compiler.instructions import POINTER_TO

if TYPE_CHECKING:
    from llvmlite.binding import TargetMachine


class Symbol(NamedTuple):
    name: str
    defined: bool


def load(
    code: bytes, entry: str, machine: "TargetMachine", routine: Callable[[str], int] | None = None
) -> int:
    """The address of `entry`, which is good until the process ends. This takes `machine` over.

    `routine` gives the address for a routine's name.
    """
    from llvmlite import binding as llvm

    symbols = list(symbols_of(code))
    if outside := [symbol.name for symbol in symbols if not symbol.defined]:
        raise RuntimeError(f"the machine code needs {', '.join(outside)} from outside")
    pointers = {}
    for name in (name for name, _ in symbols if name.startswith(POINTER_TO)):
        target = name.removeprefix(POINTER_TO)
        find = routine if routine and target.startswith("routine_") else _library_function
        pointers[name] = find(target)
    llvm.check_jit_execution()
    # LLVM's own manager maps code and constants apart, perhaps further than the code can reach.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine, use_lmm=True)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    for name, address in pointers.items():
        ctypes.c_void_p.from_address(engine.get_global_value_address(name)).value = address
    # XLA never forgets an address, so the engine must outlive even a reload of this package.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(engine))
    return int(engine.get_function_address(entry))


def symbols_of(code: bytes) -> Iterator[Symbol]:
    """The symbols of a 64-bit object file, which llvmlite cannot list."""
    if code.startswith(b"\x7fELF\x02\x01"):
        return _elf_symbols(code)
    if code.startswith(b"\xcf\xfa\xed\xfe"):
        return _mach_o_symbols(code)
    raise RuntimeError("the machine code is neither 64-bit ELF nor Mach-O")


def _elf_symbols(code: bytes) -> Iterator[Symbol]:
    headers, step, count = struct.unpack_from("<40xQ10xHH", code)
    sections = [struct.unpack_from("<4xI16xQQI", code, headers + k * step) for k in range(count)]
    symbol_table = 2
    _, start, size, link = next(section for section in sections if section[0] == symbol_table)
    for name, section in struct.iter_unpack("<I2xH16x", code[start : start + size]):
        if name:
            yield Symbol(_text_at(code, sections[link][1] + name), section != 0)


def _mach_o_symbols(code: bytes) -> Iterator[Symbol]:
    place, symbol_table, type_bits = 32, 2, 0x0E
    while (command := struct.unpack_from("<II", code, place))[0] != symbol_table:
        place += command[1]
    start, count, names = struct.unpack_from("<8xIII", code, place)
    for name, kind in struct.iter_unpack("<IB11x", code[start : start + 16 * count]):
        yield Symbol(_text_at(code, names + name).removeprefix("_"), bool(kind & type_bits))


def _text_at(code: bytes, start: int) -> str:
    return code[start : code.index(0, start)].decode()


def _library_function(name: str) -> int | None:
    # A program that embeds Python need not have made the maths library visible to all.
    for library in ["ucrtbase"] if sys.platform == "win32" else [None, "libm.so.6"]:
        try:
            return ctypes.cast(ctypes.CDLL(library)[name], ctypes.c_void_p).value
        except (OSError, AttributeError):
            continue
    raise RuntimeError(f"the C library has no function {name}")
