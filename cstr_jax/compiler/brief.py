"""Programs that run so briefly that optimising them would cost more than it saves."""

from collections.abc import Callable
from typing import TypeVar

import jax

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.programs import Jitted, Program

Result = TypeVar("Result")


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
