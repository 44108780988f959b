"""A plant's equations and their slopes as C functions."""

import math

import numpy as np

from cstr_jax.compiler.formulas import FLAG_OPERANDS, GIVES_FLAG, Formulas, narrowed
from cstr_jax.control.nonlinear.plant_model import PlantModel
from cstr_jax.design_file.stored_equations import places, stored_equations
from cstr_jax.export.c_text import literal

# The other operations are functions of math.h. Its fmax and fmin would hide a NaN.
_SPELLINGS = {
    "nan": "(real)NAN", "neg": "-{0}", "add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}",
    "div": "{0} / {1}", "lt": "{0} < {1}", "le": "{0} <= {1}", "eq": "{0} == {1}",
    "ne": "{0} != {1}", "and": "{0} && {1}", "or": "{0} || {1}", "not": "!{0}",
    "select": "{0} ? {1} : {2}", "max": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "min": "{0} < {1} || {0} != {0} ? {0} : {1}",
}  # fmt: skip


def equations_c(model: PlantModel, precision: str) -> str:
    """Slopes are by rows: for the state, and then for the levels of the inputs' taps."""
    equations, states = stored_equations(model), model.x.size
    inputs = ["t", *(f"x[{i}]" for i in range(states))]
    inputs += [f"levels[{i}]" for i in range(len(model.taps))]

    def function(head: str, formulas: Formulas, **arrays: list[int]) -> str:
        targets = [f"{name}[{i}]" for name, each in arrays.items() for i in range(len(each))]
        picked = formulas.picked(place for each in arrays.values() for place in each)
        outputs = ", ".join(f"real {name}[]" for name in arrays)
        body = "".join(f"    {line}\n" for line in _statements(picked, inputs, targets, precision))
        return (
            f"static {head}(real t, const real x[], const real levels[], {outputs})\n{{\n{body}}}\n"
        )

    parts = []
    for name, sloped, formulas in (
        ("rate", "rate_slopes", equations.rates),
        ("signals", "signal_slopes", equations.readings),
    ):
        values, slopes = places(formulas)
        own, wanted = {name: list(values)}, slopes[:, 1 : 1 + states + model.input_taps]
        parts.append(function(f"void plant_{name}", formulas, **own))
        parts.append(function(f"void plant_{sloped}", formulas, **own, slopes=list(wanted.flat)))
    entries = list(range(states**2))
    parts.append(function("inline void plant_intensity", equations.intensities, intensity=entries))
    return "\n".join(parts)


def _statements(
    formulas: Formulas, inputs: list[str], targets: list[str], precision: str
) -> list[str]:
    """All is read before anything is written, so a result may take the place of an argument."""
    names = [*inputs, *(_constant(value, precision) for value in formulas.constants)]
    flags: set[int] = set()
    used = {*formulas.results, *(each for step in formulas.steps for each in step.operands)}
    arguments = {inputs[number].partition("[")[0] for number in used if number < len(inputs)}
    lines = [f"(void){name};" for name in ("t", "x", "levels") if name not in arguments]

    def read(number: int, as_flag: bool = False) -> str:
        if (number in flags) == as_flag:
            return names[number]
        return f"({names[number]} != 0)" if as_flag else f"(real){names[number]}"

    for index, (operation, operands) in enumerate(formulas.steps):
        count = FLAG_OPERANDS.get(operation, 0)
        texts = [read(each, k < count) for k, each in enumerate(operands)]
        if operation in _SPELLINGS:
            value = _SPELLINGS[operation].format(*texts)
        else:
            name = "fabs" if operation == "abs" else operation
            value = f"{name}{'f' * (precision == 'float')}({', '.join(texts)})"
        if operation in GIVES_FLAG:
            flags.add(len(names))
        lines.append(f"const {'int' if operation in GIVES_FLAG else 'real'} v{index} = {value};")
        names.append(f"v{index}")
    for number in sorted(set(formulas.results) & set(range(1, len(inputs)))):
        lines.append(f"const real given{number} = {names[number]};")
        names[number] = f"given{number}"
    pairs = zip(targets, formulas.results, strict=True)
    return lines + [f"{target} = {read(number)};" for target, number in pairs]


def _constant(value: float, precision: str) -> str:
    """Never an integer, which C would divide as one."""
    if math.isinf(value):
        text = "(real)INFINITY"
    elif value == 0:
        text = "0.0f" if precision == "float" else "0.0"
    else:
        text = literal(
            narrowed(abs(value), np.dtype("f4" if precision == "float" else "f8")), precision
        )
    return f"(-{text})" if value < 0 else text
