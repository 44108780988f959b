"""Show a user's value in a message, however large it is."""

import reprlib
from collections.abc import Iterator
from contextlib import contextmanager


class _Quoter(reprlib.Repr):
    def __init__(self) -> None:
        super().__init__()
        self.maxlevel, self.maxlist, self.maxtuple, self.maxdict = 3, 12, 12, 8
        self.maxstring = self.maxother = 200

    def repr_int(self, x: int, level: int) -> str:
        # Python refuses to print thousands of digits.
        return repr(x) if x.bit_length() < 128 else f"a number of {x.bit_length():,} bits"


def quoted(value: object) -> str:
    """`repr(value)`, with the bulk of a long or deep value left out."""
    return shortened(_Quoter().repr(value), 300)


def shortened(text: str, most: int = 2000) -> str:
    """The start and the end of a long text, where a message has its cause and its remedy."""
    return text if len(text) <= most else f"{text[: most * 2 // 3]} ... {text[-most // 4 :]}"


@contextmanager
def section(name: str) -> Iterator[None]:
    """Say where in a file a mistake is."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(shortened(f"{name}: {error}")) from error
    except OverflowError as error:
        raise ValueError(
            f"{name}: a number is too large or too small to compute with ({error}); "
            "check the exponents and the units"
        ) from error
