"""How LLVM's assembly language spells types, constants and single operations."""

import struct

import numpy as np

from cstr_jax.compiler.graph import Node

POINTER_TO = "pointer_to_"  # starts the name of a variable with the address of a C function
_FLOAT_RELATIONS = {"eq": "oeq", "ne": "une", "lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge"}


def type_name(dtype: np.dtype, lanes: int = 0, in_memory: bool = False) -> str:
    """`lanes` is 0 for a scalar."""
    if dtype.kind == "f":
        scalar = "float" if dtype.itemsize == 4 else "double"
    else:
        scalar = "i1" if dtype.kind == "b" and not in_memory else f"i{8 * dtype.itemsize}"
    return f"<{lanes} x {scalar}>" if lanes else scalar


def suffix(dtype: np.dtype, lanes: int) -> str:
    """A type, as in the name of an intrinsic."""
    scalar = f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
    return f"v{lanes}{scalar}" if lanes else scalar


def literal(number: np.number | np.bool, lanes: int) -> str:
    if number.dtype.kind == "f":
        text = "0x" + struct.pack(">d", float(number)).hex()
    else:
        text = str(bool(number)).lower() if number.dtype.kind == "b" else str(int(number))
    return f"splat ({type_name(number.dtype)} {text})" if lanes else text


def arithmetic(node: Node, lanes: int, values: list[str]) -> str | None:
    """The instruction for a node that needs just one, and no call; else None."""
    op, source = node.op, node.args[0].dtype
    kind, own, given = source.kind, type_name(node.dtype, lanes), type_name(source, lanes)
    operands = f"{given} {', '.join(values)}"
    signed = "s" if kind == "i" else "u"
    if op == "compare":
        if kind == "f":
            return f"fcmp {_FLOAT_RELATIONS[node.detail]} {operands}"
        return f"icmp {'' if node.detail in ('eq', 'ne') else signed}{node.detail} {operands}"
    if op == "bitcast":
        return f"bitcast {operands} to {own}"
    if op == "convert":
        return _conversion(source, node.dtype, operands, own)
    if kind == "f" and op in ("add", "sub", "mul", "div", "neg"):
        # Like XLA, fuse a product with a sum. No other rearrangement is allowed.
        return f"f{op} contract {operands}"
    if op in ("div", "rem"):
        return f"{signed}{op} {operands}"
    if op in ("add", "sub", "mul", "and", "or", "xor", "shl", "lshr", "ashr"):
        return f"{'or' if kind == 'b' and op == 'add' else op} {operands}"
    return None


def _conversion(source: np.dtype, target: np.dtype, operand: str, own: str) -> str | None:
    if target.kind == "b":
        return f"{'fcmp une' if source.kind == 'f' else 'icmp ne'} {operand}, zeroinitializer"
    if source.kind == "f":
        wider = target.itemsize > source.itemsize
        return (
            f"{'fpext' if wider else 'fptrunc'} {operand} to {own}" if target.kind == "f" else None
        )
    if target.kind == "f":
        return f"{'s' if source.kind == 'i' else 'u'}itofp {operand} to {own}"
    if source.kind == "b" or target.itemsize > source.itemsize:
        return f"{'sext' if source.kind == 'i' else 'zext'} {operand} to {own}"
    return f"{'trunc' if target.itemsize < source.itemsize else 'bitcast'} {operand} to {own}"


def library_call(name: str, library_name: str, dtype: np.dtype, count: int) -> str:
    """A function that calls one of the C library, through a pointer that `loading` sets."""
    scalar = type_name(dtype)
    arguments = ", ".join(f"{scalar} %s{k}" for k in range(count))
    return f"""@{POINTER_TO}{library_name} = dso_local global ptr null
define internal {scalar} @{name}({arguments}) #0 {{
  %function = load ptr, ptr @{POINTER_TO}{library_name}
  %value = tail call {scalar} %function({arguments})
  ret {scalar} %value
}}"""


def over_lanes(name: str, scalar_name: str, dtype: np.dtype, lanes: int, count: int) -> str:
    """A function that applies a function of scalars to each lane of `count` vectors."""
    scalar, vector = type_name(dtype), type_name(dtype, lanes)
    picks = "\n".join(f"  %s{k} = extractelement {vector} %v{k}, i32 %lane" for k in range(count))
    arguments = ", ".join(f"{vector} %v{k}" for k in range(count))
    return f"""define internal {vector} @{name}({arguments}) noinline #0 {{
start:
  br label %turn
turn:
  %lane = phi i32 [0, %start], [%next, %turn]
  %old = phi {vector} [%v0, %start], [%new, %turn]
{picks}
  %value = call {scalar} @{scalar_name}({", ".join(f"{scalar} %s{k}" for k in range(count))})
  %new = insertelement {vector} %old, {scalar} %value, i32 %lane
  %next = add i32 %lane, 1
  %more = icmp ult i32 %next, {lanes}
  br i1 %more, label %turn, label %done
done:
  ret {vector} %new
}}"""
