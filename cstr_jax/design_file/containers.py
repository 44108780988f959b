"""The nodes of a saved design that hold other nodes."""

from collections.abc import Callable, Iterable, Mapping
from typing import Generic, NamedTuple, TypeVar, cast

from cstr_jax.design_file.values import Kind, Place

Built = TypeVar("Built")


class Maybe(Kind):
    def __init__(self, kind: Kind) -> None:
        self.kind, self.since = kind, kind.since

    def write(self, value: object) -> object:
        return None if value is None else self.kind.write(value)

    def read(self, node: object, place: Place) -> object:
        return None if node is None else self.kind.read(node, place)


class Widened(Kind):
    """What was a `before` may be any `kind` from format `since` on."""

    def __init__(self, before: Kind, kind: Kind, *, since: int) -> None:
        self.before, self.kind, self.since = before, kind, since

    def write(self, value: object) -> object:
        return self.kind.write(value)

    def read(self, node: object, place: Place) -> object:
        return (self.before if place.version < self.since else self.kind).read(node, place)


class Several(Kind):
    """A tuple, as a list. It has `exactly` that many entries, or else at `least` that many."""

    def __init__(self, kind: Kind, *, least: int = 0, exactly: int | None = None) -> None:
        self.kind, self.least, self.exactly, self.since = kind, least, exactly, kind.since

    def write(self, value: Iterable[object]) -> object:
        return [self.kind.write(entry) for entry in value]

    def read(self, node: object, place: Place) -> tuple[object, ...]:
        if not isinstance(node, list):
            raise place.expected("a list", node)
        if len(node) < self.least or self.exactly not in (None, len(node)):
            raise place.expected(f"of length {self.exactly or f'{self.least} or more'}", len(node))
        return tuple(self.kind.read(entry, place / index) for index, entry in enumerate(node))


class ByName(Kind):
    """`{"dict": {name: node}}`, with at least one name."""

    def __init__(self, kind: Kind) -> None:
        self.kind, self.since = kind, kind.since

    def write(self, value: Mapping[str, object]) -> object:
        return {"dict": {name: self.kind.write(entry) for name, entry in value.items()}}

    def read(self, node: object, place: Place) -> dict[str, object]:
        entries = place.require_keys(node, "dict")["dict"]
        if not isinstance(entries, dict) or not entries:
            raise place.expected("values by name", entries)
        return {name: self.kind.read(entry, place / name) for name, entry in entries.items()}


class Field(NamedTuple):
    """`attribute` is its name in Python, if not the stored one. Older formats get `default`."""

    kind: Kind
    attribute: str | None = None
    since: int = 1
    default: object = None


class Part(Kind, Generic[Built]):
    """`{"type": name, "fields": {name: node}}`, from which `build` makes an object.

    `check` raises a `ValueError` if the fields do not fit together. The sizes named in
    `own_sizes` may differ from one such part to the next. `prepare` gives what is written in
    place of an object.
    """

    def __init__(
        self,
        name: str,
        build: Callable[..., Built],
        fields: dict[str, Kind | Field],
        check: Callable[[Built], None] | None = None,
        own_sizes: tuple[str, ...] = (),
        prepare: Callable[[Built], Built] | None = None,
    ) -> None:
        self.prepare = prepare
        self.name, self.build, self.check, self.own_sizes = name, build, check, own_sizes
        self.fields = {
            key: each if isinstance(each, Field) else Field(each) for key, each in fields.items()
        }
        self.since = max(max(each.since, each.kind.since) for each in self.fields.values())

    def write(self, value: object) -> object:
        value = value if self.prepare is None else self.prepare(cast(Built, value))
        fields = {
            name: field.kind.write(getattr(value, field.attribute or name))
            for name, field in self.fields.items()
        }
        return {"type": self.name, "fields": fields}

    def read(self, node: object, place: Place) -> Built:
        node = place.require_keys(node, "type", "fields")
        if node["type"] != self.name:
            raise place.expected(f"of type {self.name}", node["type"])
        stored = [name for name, field in self.fields.items() if field.since <= place.version]
        nodes = place.require_keys(node["fields"], *stored)
        arguments = {
            field.attribute or name: (
                field.kind.read(nodes[name], place / name) if name in stored else field.default
            )
            for name, field in self.fields.items()
        }
        for size in self.own_sizes:
            place.sizes.pop(size, None)
        try:
            value = self.build(**arguments)
            if self.check is not None:
                self.check(value)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{place.path}: {error}") from error
        return value


class Either(Kind):
    def __init__(self, *parts: Part) -> None:
        self.parts, self.since = parts, max(part.since for part in parts)
        self.names = " or ".join(part.name for part in parts)

    def write(self, value: object) -> object:
        for part in self.parts:
            if type(value) is part.build:  # a subclass would come back without its own behaviour
                return part.write(value)
        raise TypeError(f"a saved design can hold a {self.names}, not a {type(value).__name__}")

    def read(self, node: object, place: Place) -> object:
        node = place.require_keys(node, "type", "fields")
        for part in self.parts:
            if node["type"] == part.name:
                return part.read(node, place)
        raise place.expected(f"of type {self.names}", node["type"])
