"""The vocabulary of the schema: each kind of node in a saved tree, how it is written, and how it is checked."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxsde._data.even import EvenSteps
from jaxsde._functions.fingerprint import MissingFunction
from jaxsde._support.errors import InputError

Node = Any  # JSON


class Damage(ValueError):
    """What is wrong with a file, for the reader to wrap in a message that names it."""


def expect(condition: Any, fault: str) -> None:
    if not condition:
        raise Damage(fault)


class Writing:
    """Collects a tree's arrays, each once."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._names: dict[int, str] = {}

    def name(self, array: np.ndarray) -> str:
        name = self._names.setdefault(id(array), f"a{len(self._names)}")
        self.arrays[name] = array
        return name


class Reading(NamedTuple):
    arrays: Mapping[str, np.ndarray]
    functions: Mapping[str, Callable[..., Any] | None]
    shared: dict[str, int]  # the sizes that are named in lower case, which hold for the whole file
    own: dict[str, int]  # those named with a capital, which hold for one record


class Kind:
    def claims(self, node: Node) -> bool:
        """Whether a node is meant to be of this kind."""
        raise NotImplementedError

    def holds(self, value: Any) -> bool:
        """Whether a value is written as this kind."""
        return self.claims(value.item() if isinstance(value, np.generic) else value)

    def write(self, value: Any, out: Writing) -> Node:
        return value.item() if isinstance(value, np.generic) else value

    def build(self, node: Node, source: Reading, place: str) -> Any:
        return node

    def read(self, node: Node, source: Reading, place: str) -> Any:
        expect(self.claims(node), f"{place} is not of the kind or in the range that belongs there")
        return self.build(node, source, place)


@dataclass(frozen=True)
class Scalar(Kind):
    types: tuple[type, ...]
    allowed: Callable[[Any], Any] = lambda value: True

    def claims(self, node: Node) -> bool:
        return type(node) in self.types and bool(self.allowed(node))


@dataclass(frozen=True)
class Tagged(Kind):
    """A JSON object that is known by one key."""

    tag: ClassVar[str]

    def claims(self, node: Node) -> bool:
        return isinstance(node, dict) and self.tag in node


@dataclass(frozen=True)
class Function(Tagged):
    """The place of a user's function, which a file never holds."""

    role: str
    tag = "function"

    def holds(self, value: Any) -> bool:
        return callable(value)

    def write(self, value: Any, out: Writing) -> Node:
        return {"function": self.role}

    def build(self, node: Node, source: Reading, place: str) -> Any:
        expect(node["function"] == self.role, f"{place} names the wrong function")
        return source.functions.get(self.role) or MissingFunction(self.role)


@dataclass(frozen=True)
class Numbers(Tagged):
    """An array. `shape` names the size of each axis, or is None for any shape."""

    shape: str | None
    allowed: Callable[[np.ndarray], Any] = np.isfinite
    dtypes: tuple[str, ...] = ("float64", "float32")
    tag = "array"

    def holds(self, value: Any) -> bool:
        return isinstance(value, np.ndarray | EvenSteps)

    def write(self, value: Any, out: Writing) -> Node:
        value = np.asarray(value) if isinstance(value, EvenSteps) else value
        return {"array": out.name(value), "shape": list(value.shape), "dtype": value.dtype.name}

    def build(self, node: Node, source: Reading, place: str) -> Any:
        shape, dtype = node["shape"], node["dtype"]
        expect(dtype in self.dtypes, f"{place} has the wrong type")
        expect(all(type(size) is int and size >= 0 for size in shape), f"{place} has no valid shape")
        if self.shape is not None:
            expect(len(shape) == len(self.shape.split()), f"{place} has {len(shape)} axes")
            for name, size in zip(self.shape.split(), shape, strict=True):
                sizes = source.shared if name.islower() else source.own
                wanted = int(name) if name.isdigit() else sizes.setdefault(name, size)
                expect(size == wanted, f"{place} has an axis of {size:,} where {wanted:,} belongs")
        if not math.prod(shape):  # netCDF has no empty variable
            return np.empty(shape, dtype)
        stored = source.arrays[node["array"]]
        expect(stored.size == math.prod(shape) and stored.dtype.name == dtype, f"{place} is not stored as declared")
        values = np.asarray(stored, dtype).reshape(shape)
        expect(np.all(self.allowed(values)), f"{place} holds a value out of range")
        return values


class OneOf(Kind):
    def __init__(self, *kinds: Kind) -> None:
        self.kinds = kinds

    def claims(self, node: Node) -> bool:
        return any(kind.claims(node) for kind in self.kinds)

    def holds(self, value: Any) -> bool:
        return any(kind.holds(value) for kind in self.kinds)

    def write(self, value: Any, out: Writing) -> Node:
        return next(kind for kind in self.kinds if kind.holds(value)).write(value, out)

    def build(self, node: Node, source: Reading, place: str) -> Any:
        return next(kind for kind in self.kinds if kind.claims(node)).build(node, source, place)


@dataclass(frozen=True)
class Many(Kind):
    """A tuple."""

    item: Kind

    def claims(self, node: Node) -> bool:
        return isinstance(node, list | tuple)

    def write(self, value: Any, out: Writing) -> Node:
        return [self.item.write(part, out) for part in value]

    def build(self, node: Node, source: Reading, place: str) -> Any:
        return tuple(self.item.read(part, source, f"{place}[{k}]") for k, part in enumerate(node))


@dataclass(frozen=True)
class Row(Kind):
    """A NamedTuple, as a list."""

    cls: type
    items: tuple[Kind, ...]

    def claims(self, node: Node) -> bool:
        return isinstance(node, list | tuple) and len(node) == len(self.items)

    def write(self, value: Any, out: Writing) -> Node:
        return [kind.write(part, out) for kind, part in zip(self.items, value, strict=True)]

    def build(self, node: Node, source: Reading, place: str) -> Any:
        return self.cls(*(kind.read(part, source, place) for kind, part in zip(self.items, node, strict=True)))


@dataclass(frozen=True)
class Named(Tagged):
    """A mapping from any names to values of one kind."""

    item: Kind
    tag = "dict"

    def holds(self, value: Any) -> bool:
        return isinstance(value, dict)

    def write(self, value: Any, out: Writing) -> Node:
        return {"dict": {key: self.item.write(part, out) for key, part in value.items()}}

    def build(self, node: Node, source: Reading, place: str) -> Any:
        return {key: self.item.read(part, source, f"{place}.{key}") for key, part in node["dict"].items()}


@dataclass(frozen=True)
class Record(Kind):
    """Fixed fields under a `name` that belongs to the file, or with None as a bare mapping.

    The fields are the attributes and the arguments of `cls`. Where the code has another shape than the file, `split`
    gives the fields of a value, and `join` takes them back.
    """

    name: str | None
    cls: type
    fields: Mapping[str, Kind]
    rule: Callable[[Any], None] = lambda value: None  # what must hold between the fields
    optional: tuple[str, ...] = ()  # left out when empty, and given their defaults when absent
    split: Callable[[Any], Mapping[str, Any]] | None = None
    join: Callable[..., Any] | None = None

    def claims(self, node: Node) -> bool:
        if self.name is not None:
            return isinstance(node, dict) and node.get("class") == self.name
        return isinstance(node, dict) and self._complete(node.get("dict"))

    def _complete(self, parts: Node) -> bool:
        return isinstance(parts, dict) and set(self.fields) - set(self.optional) <= set(parts) <= set(self.fields)

    def holds(self, value: Any) -> bool:
        return type(value) is self.cls

    def write(self, value: Any, out: Writing) -> Node:
        values = self.split(value) if self.split else {name: getattr(value, name) for name in self.fields}
        parts = {
            name: kind.write(values[name], out)
            for name, kind in self.fields.items()
            if name not in self.optional or not _empty(values[name])
        }
        return {"dict": parts} if self.name is None else {"class": self.name, "fields": parts}

    def build(self, node: Node, source: Reading, place: str) -> Any:
        parts, source = node["dict" if self.name is None else "fields"], source._replace(own={})
        expect(self._complete(parts), f"{place} lacks a field, or has one too many")
        values = {name: self.fields[name].read(part, source, f"{place}.{name}") for name, part in parts.items()}
        try:
            value = (self.join or self.cls)(**values)
            self.rule(value)
        except (InputError, Damage) as error:
            raise Damage(f"in {place}, {error}") from error
        return value


def _empty(value: Any) -> bool:
    return value is None or isinstance(value, str | tuple | dict) and not value


NOTHING = Scalar((type(None),))
TEXT = Scalar((str,))
FLAG = Scalar((bool,))
NUMBER = Scalar((int, float), math.isfinite)
WHOLE = Scalar((int,), lambda value: value >= 0)
COUNT = Scalar((int,), lambda value: 0 < value < 2**62)


def optional(kind: Kind) -> Kind:
    return OneOf(NOTHING, kind)


def words(*choices: str) -> Kind:
    return Scalar((str,), choices.__contains__)


def indices(shape: str) -> Kind:
    return Numbers(shape, lambda values: values >= 0, ("int32", "int64"))


def positive(shape: str) -> Kind:
    return Numbers(shape, lambda values: np.isfinite(values) & (values > 0))


def not_negative(shape: str) -> Kind:
    return Numbers(shape, lambda values: np.isfinite(values) & (values >= 0))


def not_nan(shape: str | None) -> Kind:
    return Numbers(shape, lambda values: ~np.isnan(values))
