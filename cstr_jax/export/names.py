"""Which names an export may have.

Each public identifier is the name, then one of a few endings such as `_OK` or `_init`. No ending is
the tail of another, and no internal identifier has one. So only the C library, or a name that
differs in case alone, can collide. The tests check all of that against the installed headers.
"""

import re
from pathlib import Path

from cstr_jax.host.quoting import quoted

_LONGEST = 40
# With the folder on the include path, such a header would hide the library's own: those of ISO C,
# then those that they include.
_LIBRARY_HEADERS = re.compile(
    "assert|complex|ctype|errno|fenv|float|inttypes|iso646|limits|locale|math|setjmp|signal|"
    "std(align|arg|atomic|bit|bool|ckdint|def|int|io|lib|noreturn)|string|tgmath|threads|time|"
    "uchar|wchar|wctype|"
    "alloca|endian|features|libintl|newlib|nl_types|pthread|sched|strings|unistd"
)
# What ISO C and POSIX define with one of the endings.
_LIBRARY_IDENTIFIERS = re.compile(
    r"[FRWX]_OK|EAI_MEMORY|(aio|atomic|cnd|mtx|sem|(inet6|posix|pthread)_\w+)_init"
)


def require_name(name: str) -> None:
    if not isinstance(name, str):
        raise TypeError(f"name must be text, such as 'loop', got {type(name).__name__}")
    if not re.fullmatch("[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", name) or len(name) > _LONGEST:
        raise ValueError(
            f"name becomes the prefix of C identifiers, so it must start with a letter and have at "
            f"most {_LONGEST} ASCII letters and digits, with single underscores between them, "
            f"such as 'tank_2'; got {quoted(name)}"
        )
    remedy = f"use 'my_{name}' instead"
    if _LIBRARY_HEADERS.fullmatch(name.lower()):
        raise ValueError(f"name={name!r} would hide C's own {name}.h; {remedy}")
    for identifier in (f"{name.upper()}_OK", f"{name.upper()}_MEMORY", f"{name}_init"):
        if _LIBRARY_IDENTIFIERS.fullmatch(identifier):
            raise ValueError(f"name={name!r} gives {identifier}, which C's library has; {remedy}")


def require_no_neighbour(name: str, folder: Path) -> None:
    """Refuse a name that would share macros or a file with another export in `folder`."""
    for header in folder.glob("*.h"):
        other = header.stem
        if other == name or not (folder / f"{other}_test.c").exists():
            continue
        if name.lower() in (other.lower(), f"{other.lower()}_test") or (
            other.lower() == f"{name.lower()}_test"
        ):
            raise ValueError(
                f"name={name!r} collides with the export {other!r} in {folder}, since macros are "
                "in capitals and each export has a _test.c; choose another name, or delete that one"
            )
