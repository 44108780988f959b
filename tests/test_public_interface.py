"""What is public stays public. `python -m tests.test_public_interface` prints the present list."""

import dataclasses
import inspect
import pickle
import typing

import cstr_jax as cj
from tests.support import DATA, PI, output_of, start_python

EXPORTED = {name: getattr(cj, name) for name in cj.__all__ if name != "plants"}
EXPORTED |= {f"plants.{name}": getattr(cj.plants, name) for name in cj.plants.__all__}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    public = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
    return str(inspect.Signature(public))


def fields(kind):
    if dataclasses.is_dataclass(kind):
        return {f.name: f.type for f in dataclasses.fields(kind) if not f.name.startswith("_")}
    return kind.__annotations__ if hasattr(kind, "_fields") else {}


def methods(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("cstr_jax")]
    names = {name for base in own for name in vars(base) if not name.startswith("_")}
    return {name: getattr(kind, name) for name in sorted(names - set(fields(kind)))}


def classes():
    """The exported classes, and those that users reach through results."""
    found, pending = {}, list(EXPORTED.values())
    while pending:
        item = pending.pop()
        if inspect.isfunction(item):
            pending.append(item.__annotations__.get("return"))
        elif typing.get_args(item):
            pending += typing.get_args(item)
        elif inspect.isclass(item) and item.__module__.startswith("cstr_jax"):
            internal = item.__name__ in ("Estimator", "Labels", "LinearController", "Measured")
            if item.__name__ not in found and not internal:
                found[item.__name__] = item
                pending += fields(item).values()
    return dict(sorted(found.items()))


def interface():
    made_for_users = (cj.Controller, cj.Design, cj.MPC, cj.Run)
    for name, item in EXPORTED.items():
        yield name if item in made_for_users else name + signature(item)
    for name, kind in classes().items():
        yield f"{name}: {', '.join(fields(kind))}".rstrip(": ")
        for method, item in methods(kind).items():
            yield f"{name}.{method}" + (signature(item) if callable(item) else "")


def test_names_and_signatures_are_those_on_record():
    assert list(interface()) == (DATA / "public-interface.txt").read_text().splitlines()


def test_every_public_name_has_a_docstring():
    members = [item for kind in classes().values() for item in (kind, *methods(kind).values())]
    for item in (*EXPORTED.values(), *members):
        assert item.__doc__ and not item.__doc__.startswith(f"{getattr(item, '__name__', '')}(")


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    code = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
from cstr_jax import *
print(before == ({name: jax.config.values[name] for name in before[0]}, dict(os.environ)))
print(sorted({"cvxpy", "matplotlib", "control"} & set(sys.modules)))
jax.config.update("jax_num_cpu_devices", 3)  # refused if the import had started the backend
"""
    assert output_of(start_python(code)).split() == ["True", "[]"]


def test_names_are_listed_before_they_are_loaded_and_a_pickle_loads_its_own():
    code = """
import pickle, sys, cstr_jax as cj
print(set(cj.__all__) <= set(dir(cj)), hasattr(cj, "absent"), "numpy" in sys.modules)
print(type(pickle.loads(bytes.fromhex(sys.argv[1]))) is cj.PI, cj.plants.cstr.__name__)
"""
    printed = output_of(start_python(code, pickle.dumps(PI).hex()))
    assert printed.split() == ["True", "False", "False", "True", "cstr"]


if __name__ == "__main__":
    print("\n".join(interface()))
