"""Compiled functions with some arguments fixed, cheap enough to call thousands of times."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, cached_property, lru_cache
from typing import Generic, TypeVar, cast

import jax
import numpy as np
from jax import Device
from jax.extend.backend import register_backend_cache
from jax.stages import Compiled, CompilerOptions, Traced, Wrapped

from cstr_jax.compiler.boundary import forget_the_other_precision, own_code
from cstr_jax.compiler.stored import name_of, stored_program, stored_value
from cstr_jax.host.aliases import Leaf
from cstr_jax.host.arrays import as_session
from cstr_jax.host.cache import store_in_use
from cstr_jax.host.functions import Skeleton, arrays_and_skeleton

Result = TypeVar("Result")
Options = dict[str, str | bool | int]

_CALLS_BEFORE_PLACING = 16
_OPTIONS: Options = {
    "xla_cpu_use_fusion_emitters": False,  # the older emitters: as fast code, in 2/3 of the time
    "xla_cpu_prefer_vector_width": 512,  # XLA stops at 256 bits even where the processor has more
    "xla_cpu_parallel_codegen_split_count": 1,  # less work, and others need not queue behind it
}
_UNOPTIMISED: Options = {"xla_backend_optimization_level": 0}


class Jitted(Generic[Result]):
    """`jax.jit` for concrete arguments, whose programs the command's cache finds without tracing.

    A `brief` one runs so little that optimising it would cost more than it saves.
    """

    def __init__(self, function: Callable[..., Result], brief: bool = False) -> None:
        self._function, self._brief = function, brief
        self._programs: dict[Hashable, Callable[..., Result]] = {}
        self._shapes: dict[Hashable, Result] = {}
        self._compiling = threading.Lock()
        register_backend_cache(self, "cstr_jax: programs")

    def __call__(self, *args: object) -> Result:
        with host_settings():
            return (self._jit if store_in_use() is None else self._program(args))(*args)

    def shapes(self, *args: object) -> Result:
        """The result, with a `ShapeDtypeStruct` in the place of each array."""

        def by_tracing() -> Result:
            shapes = self.trace(*args).out_info
            return jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype), shapes)

        if (signature := _signature(args)) not in self._shapes:
            name = name_of("shapes", self._function, signature)
            self._shapes[signature] = stored_value(name, by_tracing) if name else by_tracing()
        return self._shapes[signature]

    def trace(self, *args: object) -> Traced:
        with host_settings():
            return self._jit.trace(*args)

    def compile(self, *args: object) -> None:
        """So that a call with arguments of these shapes finds its program ready."""
        with host_settings():
            if not isinstance(self._program(args), Compiled):
                self.trace(*args).lower().compile()

    def cache_clear(self) -> None:
        """Called by `jax.clear_caches`."""
        self._programs.clear()
        self._shapes.clear()

    @cached_property
    def _jit(self) -> Wrapped:
        wanted = _OPTIONS | _UNOPTIMISED if self._brief else _OPTIONS
        known = {name: value for name, value in wanted.items() if name in _known_options()}
        return jax.jit(self._function, compiler_options=known)

    def _program(self, args: tuple[object, ...]) -> Callable[..., Result]:
        signature = _signature(args)
        with self._compiling:
            if signature not in self._programs:
                name = name_of("program", self._function, self._brief, signature)
                found = name and stored_program(name, args, lambda: self.trace(*args).lower())
                self._programs[signature] = cast(Callable[..., Result], found or self._jit)
            return self._programs[signature]


def _signature(args: tuple[object, ...]) -> Hashable:
    leaves, structure = jax.tree.flatten(args)
    typed = (leaf if type(leaf) is np.ndarray else jax.typeof(leaf) for leaf in leaves)
    types = tuple((each.shape, each.dtype, getattr(each, "weak_type", False)) for each in typed)
    return structure, types, jax.config.read("jax_enable_x64")


class Program(Generic[Result]):
    """`function(*fixed, *varying)`. The numbers in `fixed` are data: new ones compile nothing."""

    def __init__(
        self, function: Callable[..., Result], *fixed: object, brief: bool = False
    ) -> None:
        self.numbers, self.form = arrays_and_skeleton(as_session(fixed))
        self._jitted = _jitted(function, self.form, brief)
        self._placed: dict[Device, list[Leaf]] = {}
        self._calls = 0

    def __call__(self, device: Device | None, *varying: object) -> Result:
        """With no `device`, it runs on JAX's default one."""
        return self._jitted(self._numbers_on(device), *varying)

    def shapes(self, *varying: object) -> Result:
        return self._jitted.shapes(self.numbers, *varying)

    def trace(self, *varying: object) -> Traced:
        return self._jitted.trace(self.numbers, *varying)

    def compile(self, *varying: object) -> None:
        self._jitted.compile(self.numbers, *varying)

    def _numbers_on(self, device: Device | None) -> list[Leaf]:
        self._calls += 1
        # `jit` moves NumPy arrays faster than `device_put` does, but it does so in every call.
        if device is None or (jax.device_count() == 1 and self._calls < _CALLS_BEFORE_PLACING):
            return self.numbers
        if device not in self._placed:
            target = device if jax.device_count() > 1 else None  # naming it would compile again
            with host_settings():
                self._placed[device] = jax.device_put(self.numbers, target)
        return self._placed[device]


def brief_jit(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit` for concrete arguments. The function runs at once, also inside a trace."""
    jitted = Jitted(own_code(function), brief=True)

    def call(*args: object) -> Result:
        with jax.core.eval_context():
            return jitted(*args)

    return call


def run_briefly(function: Callable[..., Result], *args: object) -> Result:
    """`function(*args)`, for arguments that hold functions too. New numbers compile nothing."""
    with jax.core.eval_context():
        return Program(function, *args, brief=True)(None)


def jit_is_disabled() -> bool:
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


@contextmanager
def host_settings() -> Iterator[None]:
    """The package's own programs choose their devices, and use NaN and inf to mark failures."""
    with ExitStack() as stack:
        if jit_is_disabled() or jax.debug_nans.value or jax.debug_infs.value:
            for switch in (jax.disable_jit, jax.debug_nans, jax.debug_infs):
                stack.enter_context(switch(False))
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.core.eval_context())
            stack.enter_context(jax.set_mesh(None))
        yield


@lru_cache(maxsize=256)
def _jitted(function: Callable[..., Result], skeleton: Skeleton, brief: bool) -> Jitted[Result]:
    def call(numbers: list[Leaf], *varying: object) -> Result:
        fixed = skeleton.filled(numbers)
        forget_the_other_precision(fixed)
        return own_code(function)(*fixed, *varying)

    return Jitted(call, brief)


@cache
def _known_options() -> set[str]:
    """Those that this release of XLA knows."""
    wanted = _OPTIONS | _UNOPTIMISED

    def accepts(*names: str) -> bool:
        with suppress(jax.errors.JaxRuntimeError), jax.core.eval_context():
            options = cast(CompilerOptions, {name: wanted[name] for name in names})
            return bool(jax.jit(lambda: None).lower().compile(options))
        return False

    return set(wanted if accepts(*wanted) else filter(accepts, wanted))
