"""Wherever a function keeps an array, the search for traced values finds it."""

import dataclasses
import sys
import weakref
from collections import OrderedDict, defaultdict, deque
from contextvars import ContextVar
from functools import cache, partial
from types import MappingProxyType, ModuleType, SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from cstr_jax.host.functions import hidden_arrays


@dataclasses.dataclass(slots=True)
class Slotted:
    push: object


class Heir(Slotted):
    pass


class Items(list):
    pass


def given(owner, push):
    owner.push = push
    return owner


def module_with(push):
    return given(ModuleType("settings"), push)


def instance_with(member):
    return type("Settings", (), {"push": member})()


def in_context(push):
    variable = ContextVar("push")
    variable.set(push)
    return variable


HOLDERS = {
    "slots": Slotted,
    "inherited slots": Heir,
    "class attribute": instance_with,
    "property": lambda a: instance_with(property(lambda self: a)),
    "static method": lambda a: instance_with(staticmethod(lambda: a)),
    "class method": lambda a: instance_with(classmethod(lambda cls: a)),
    "module": module_with,
    "submodule": lambda a: module_with(module_with(a)),
    "module in an attribute": lambda a: SimpleNamespace(push=module_with(a)),
    "default": lambda a: lambda push=a: push,
    "keyword default": lambda a: lambda *, push=a: push,
    "function attribute": lambda a: given(lambda: None, a),
    "partial": lambda a: partial(max, a),
    "cached function": lambda a: cache(lambda: a),
    "method of a dict": lambda a: {"push": a}.get,
    "deque": lambda a: deque([a]),
    "ordered dict": lambda a: OrderedDict(push=a),
    "default dict": lambda a: defaultdict(lambda: a),
    "mapping proxy": lambda a: MappingProxyType({"push": a}),
    "attribute of a list": lambda a: given(Items(), a),
    "array of objects": lambda a: np.array([Slotted(a)]),
    "context variable": in_context,
    "weak reference": weakref.ref,
}


@pytest.mark.parametrize("kind", HOLDERS)
def test_a_held_array_is_found(kind):
    push = jnp.zeros(())
    holder = HOLDERS[kind](push)
    assert any(found is push for found in hidden_arrays(lambda: holder.push))


def test_only_the_named_part_of_an_imported_module_is_found(monkeypatch):
    module = module_with(np.zeros(1))
    module.unread = np.ones(1)
    monkeypatch.setitem(sys.modules, "plant_settings", module)

    def reads():
        import plant_settings

        return vars(plant_settings)["push"]

    assert [id(found) for found in hidden_arrays(reads)] == [id(module.push)]
