"""The building blocks of the saved format's schema.

A value is saved as a tree of JSON *nodes*, with its arrays stored apart under names that the tree gives. A `Kind`
describes what may stand at one node. It writes a value as a node, and it reads a node back and checks it. Kinds nest,
so that one of them describes a whole file.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxsde._data.even import EvenSteps
from jaxsde._functions.fingerprint import MissingFunction
from jaxsde._support.errors import InputError

Node = Any  # anything that JSON can hold
UserFunctions = Mapping[str, Callable[..., Any] | None]  # by their role in the model, such as "shape" or "kernel"

_COUNT_LIMIT = 2**62  # a count must fit in a 64-bit integer, with room to spare


class DamagedFile(ValueError):
    """This says what is wrong with a file. The code that opened the file wraps it in a message that names the file."""


def expect(condition: Any, fault: str) -> None:
    """Raise `DamagedFile` with the message `fault` unless `condition` is true."""
    if not condition:
        raise DamagedFile(fault)


class ArrayCollector:
    """This collects the arrays of a tree while it is written. An array that appears twice is stored once.

    Attributes:
        arrays: The arrays so far, under the names a0, a1, ...
    """

    def __init__(self) -> None:
        """Start with no arrays."""
        self.arrays: dict[str, np.ndarray] = {}
        self._names_by_id: dict[int, str] = {}

    def add(self, array: np.ndarray) -> str:
        """Keep an array, and return the name by which the tree refers to it."""
        name = self._names_by_id.setdefault(id(array), f"a{len(self._names_by_id)}")
        self.arrays[name] = array
        return name


class ReadContext(NamedTuple):
    """This is what reading a node needs, besides the node.

    Attributes:
        arrays: The file's arrays, by name.
        functions: The user's functions, which a file cannot hold.
        file_axis_sizes: The sizes met so far of the axes that are named in lower case. They hold for the whole file.
        record_axis_sizes: Those of the axes that are named with a capital. They hold for the record being read.
    """

    arrays: Mapping[str, np.ndarray]
    functions: UserFunctions
    file_axis_sizes: dict[str, int]
    record_axis_sizes: dict[str, int]


def _as_python_scalar(value: Any) -> Any:
    """Return a NumPy scalar as the Python one that JSON can hold, and any other value unchanged."""
    return value.item() if isinstance(value, np.generic) else value


class Kind:
    """A kind describes what may stand at one node of a tree. By default a value is its own node, as a number is."""

    def matches_node(self, node: Node) -> bool:
        """Return whether a node is meant to be of this kind. What is inside the node is not yet checked."""
        raise NotImplementedError

    def matches_value(self, value: Any) -> bool:
        """Return whether a value is written as this kind."""
        return self.matches_node(_as_python_scalar(value))

    def write(self, value: Any, collector: ArrayCollector) -> Node:
        """Return the node of a value, and hand the value's arrays to `collector`."""
        return _as_python_scalar(value)

    def build(self, node: Node, context: ReadContext, location: str) -> Any:
        """Return the value of a node that is known to match this kind. The arguments are those of `read`."""
        return node

    def read(self, node: Node, context: ReadContext, location: str) -> Any:
        """Check a node, and return its value.

        Args:
            node: The node.
            context: The file's arrays, the user's functions, and the sizes of axes met so far.
            location: Where the node is, for error messages, such as "the tree.drift.columns".

        Raises:
            DamagedFile: If the node, or anything inside it, is not what belongs there.
        """
        expect(self.matches_node(node), f"{location} is not of the kind or in the range that belongs there")
        return self.build(node, context, location)


@dataclass(frozen=True)
class Scalar(Kind):
    """This kind is a single number, string, flag or None.

    Attributes:
        types: The Python types that it may have. A subclass does not count, so True is no integer.
        is_allowed: A test of the value's range.
    """

    types: tuple[type, ...]
    is_allowed: Callable[[Any], Any] = lambda value: True

    def matches_node(self, node: Node) -> bool:
        """Return whether the node is of one of the types, and in range."""
        return type(node) in self.types and bool(self.is_allowed(node))


@dataclass(frozen=True)
class Tagged(Kind):
    """This is the base of the kinds whose node is a JSON object that is recognised by one key, its `tag`."""

    tag: ClassVar[str]

    def matches_node(self, node: Node) -> bool:
        """Return whether the node is an object with the tag among its keys."""
        return isinstance(node, dict) and self.tag in node


@dataclass(frozen=True)
class UserFunction(Tagged):
    """This kind marks the place of a user's function. A file never holds the function, so the user passes it again.

    Attributes:
        role: What the function is in the model, such as "shape" or "kernel".
    """

    role: str
    tag = "function"

    def matches_value(self, value: Any) -> bool:
        """Return whether the value can be called."""
        return callable(value)

    def write(self, value: Any, collector: ArrayCollector) -> Node:
        """Return a node that gives only the function's role."""
        return {"function": self.role}

    def build(self, node: Node, context: ReadContext, location: str) -> Any:
        """Return the function that the user passed for this role, or else a stand-in that raises when it is called."""
        expect(node["function"] == self.role, f"{location} names the wrong function")
        return context.functions.get(self.role) or MissingFunction(self.role)


@dataclass(frozen=True)
class NumberArray(Tagged):
    """This kind is an array of numbers.

    Attributes:
        axes: A word for each axis, with spaces between: "" is a scalar, and None allows any shape. A word of digits is
            the axis's size. Any other word is a name, and axes of one name must have one size: throughout the file if
            the name is in lower case, and within one `Record` if it has a capital.
        is_allowed: A test of the entries' range, entry by entry.
        dtypes: The types that the entries may have.
    """

    axes: str | None
    is_allowed: Callable[[np.ndarray], Any] = np.isfinite
    dtypes: tuple[str, ...] = ("float64", "float32")
    tag = "array"

    def matches_value(self, value: Any) -> bool:
        """Return whether the value is an array, or even time steps that stand for one."""
        return isinstance(value, np.ndarray | EvenSteps)

    def write(self, value: Any, collector: ArrayCollector) -> Node:
        """Hand the array to `collector`, and return a node with its name, shape and type."""
        array = np.asarray(value) if isinstance(value, EvenSteps) else value
        return {"array": collector.add(array), "shape": list(array.shape), "dtype": array.dtype.name}

    def build(self, node: Node, context: ReadContext, location: str) -> Any:
        """Return the array that the node names, after checking its type, its shape and the range of its entries."""
        shape = node["shape"]
        dtype = node["dtype"]
        expect(dtype in self.dtypes, f"{location} has the wrong type")
        expect(all(type(size) is int and size >= 0 for size in shape), f"{location} has no valid shape")
        if self.axes is not None:
            _check_axis_sizes(self.axes.split(), shape, context, location)

        num_entries = math.prod(shape)
        if num_entries == 0:  # netCDF has no empty variable, so nothing was stored
            return np.empty(shape, dtype)
        stored = context.arrays[node["array"]]
        expect(stored.size == num_entries and stored.dtype.name == dtype, f"{location} is not stored as declared")
        array = np.asarray(stored, dtype).reshape(shape)
        expect(np.all(self.is_allowed(array)), f"{location} holds a value out of range")
        return array


@dataclass(frozen=True)
class FloatArray(NumberArray):
    """This kind is a `NumberArray` that is written in float64, from a plain number or from any library's array."""

    def write(self, value: Any, collector: ArrayCollector) -> Node:
        """Write the value as a NumPy array."""
        return super().write(np.asarray(value, float), collector)


def _check_axis_sizes(axes: list[str], shape: list[int], context: ReadContext, location: str) -> None:
    """Check a shape against the words for its axes. The first axis that has a name sets that name's size."""
    expect(len(shape) == len(axes), f"{location} has {len(shape)} axes")
    for axis, size in zip(axes, shape, strict=True):
        if axis.isdigit():
            expected_size = int(axis)
        elif axis.islower():
            expected_size = context.file_axis_sizes.setdefault(axis, size)
        else:
            expected_size = context.record_axis_sizes.setdefault(axis, size)
        expect(size == expected_size, f"{location} has an axis of {size:,} where {expected_size:,} belongs")


class OneOf(Kind):
    """This kind is any one of several. The first that matches is used."""

    def __init__(self, *kinds: Kind) -> None:
        """Keep the alternatives, in the order in which they are tried."""
        self.kinds = kinds

    def matches_node(self, node: Node) -> bool:
        """Return whether any alternative matches the node."""
        return any(kind.matches_node(node) for kind in self.kinds)

    def matches_value(self, value: Any) -> bool:
        """Return whether any alternative matches the value."""
        return any(kind.matches_value(value) for kind in self.kinds)

    def write(self, value: Any, collector: ArrayCollector) -> Node:
        """Write the value as the first alternative that matches it."""
        matching_kind = next(kind for kind in self.kinds if kind.matches_value(value))
        return matching_kind.write(value, collector)

    def build(self, node: Node, context: ReadContext, location: str) -> Any:
        """Read the node as the first alternative that matches it."""
        matching_kind = next(kind for kind in self.kinds if kind.matches_node(node))
        return matching_kind.build(node, context, location)


@dataclass(frozen=True)
class TupleOf(Kind):
    """This kind is a tuple of any length, which is written as a list.

    Attributes:
        item_kind: The kind of every item.
    """

    item_kind: Kind

    def matches_node(self, node: Node) -> bool:
        """Return whether the node is a sequence."""
        return isinstance(node, list | tuple)

    def write(self, value: Any, collector: ArrayCollector) -> Node:
        """Return a list of the items' nodes."""
        return [self.item_kind.write(item, collector) for item in value]

    def build(self, node: Node, context: ReadContext, location: str) -> Any:
        """Return a tuple of the items' values."""
        return tuple(self.item_kind.read(item, context, f"{location}[{index}]") for index, item in enumerate(node))


@dataclass(frozen=True)
class PositionalRecord(Kind):
    """This kind is a NamedTuple that is written as a list, so the file has the order of its fields and not their names.

    Attributes:
        cls: The NamedTuple's class.
        field_kinds: The kind of each field, in order.
    """

    cls: type
    field_kinds: tuple[Kind, ...]

    def matches_node(self, node: Node) -> bool:
        """Return whether the node is a sequence with an item for each field."""
        return isinstance(node, list | tuple) and len(node) == len(self.field_kinds)

    def write(self, value: Any, collector: ArrayCollector) -> Node:
        """Return a list of the fields' nodes."""
        return [kind.write(item, collector) for kind, item in zip(self.field_kinds, value, strict=True)]

    def build(self, node: Node, context: ReadContext, location: str) -> Any:
        """Return an instance of the class."""
        values = [kind.read(item, context, location) for kind, item in zip(self.field_kinds, node, strict=True)]
        return self.cls(*values)


@dataclass(frozen=True)
class DictOf(Tagged):
    """This kind is a dictionary with any strings as its keys.

    Attributes:
        item_kind: The kind of every value.
    """

    item_kind: Kind
    tag = "dict"

    def matches_value(self, value: Any) -> bool:
        """Return whether the value is a dictionary."""
        return isinstance(value, dict)

    def write(self, value: Any, collector: ArrayCollector) -> Node:
        """Return the items' nodes by key, under the tag."""
        return {"dict": {key: self.item_kind.write(item, collector) for key, item in value.items()}}

    def build(self, node: Node, context: ReadContext, location: str) -> Any:
        """Return a dictionary of the items' values."""
        return {key: self.item_kind.read(item, context, f"{location}.{key}") for key, item in node["dict"].items()}


@dataclass(frozen=True)
class Record(Kind):
    """This kind is an instance of a class, which is written as a fixed set of named fields.

    Each field has a *key* in the file. It is written from the attribute of that name, and read into the constructor's
    argument of that name, unless `attributes` gives another name.

    Attributes:
        name: The record's name in the file, which stays when the class is renamed. With None the record is written as
            a bare mapping, and is recognised by its keys.
        cls: The class.
        fields: The kind of each field, by key, in the order in which they are written.
        check: A function that raises `DamagedFile` if the fields of an instance just read do not agree.
        optional: The keys of the fields that are left out when empty, and given their defaults when absent.
        to_fields: For a class of another shape than the file's record: a function that returns the fields of an
            instance. It stands in for the attributes, and uses their names.
        from_fields: Its inverse, which takes the fields as keyword arguments. It stands in for the constructor.
        attributes: For each key whose attribute and constructor argument have another name in the code, that name. This
            lets a field be renamed with no change to the format. Error messages name the key.
    """

    name: str | None
    cls: type
    fields: Mapping[str, Kind]
    check: Callable[[Any], None] = lambda value: None
    optional: tuple[str, ...] = ()
    to_fields: Callable[[Any], Mapping[str, Any]] | None = None
    from_fields: Callable[..., Any] | None = None
    attributes: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Refuse `attributes` for a key that the record lacks, which is a mistake in the schema."""
        unknown_keys = set(self.attributes) - set(self.fields)
        if unknown_keys:
            raise ValueError(f"The record of {self.cls.__name__} has no field {', '.join(sorted(unknown_keys))}.")

    def _attribute(self, key: str) -> str:
        """Return the name in the code of the field that has this key in the file."""
        return self.attributes.get(key, key)

    def _has_right_keys(self, field_nodes: Node) -> bool:
        """Return whether a node is a mapping with every required key, and with no key that the record lacks."""
        required_keys = set(self.fields) - set(self.optional)
        return isinstance(field_nodes, dict) and required_keys <= set(field_nodes) <= set(self.fields)

    def matches_node(self, node: Node) -> bool:
        """Return whether the node has this record's name, or for a record with no name its keys."""
        if not isinstance(node, dict):
            return False
        if self.name is None:
            return self._has_right_keys(node.get("dict"))
        return node.get("class") == self.name

    def matches_value(self, value: Any) -> bool:
        """Return whether the value is of the class itself, and not of a subclass."""
        return type(value) is self.cls

    def write(self, value: Any, collector: ArrayCollector) -> Node:
        """Return the node of an instance, without those optional fields that are empty."""
        values_by_attribute = None if self.to_fields is None else self.to_fields(value)
        field_nodes = {}
        for key, kind in self.fields.items():
            attribute = self._attribute(key)
            field_value = getattr(value, attribute) if values_by_attribute is None else values_by_attribute[attribute]
            if key in self.optional and _is_empty(field_value):
                continue
            field_nodes[key] = kind.write(field_value, collector)
        if self.name is None:
            return {"dict": field_nodes}
        return {"class": self.name, "fields": field_nodes}

    def build(self, node: Node, context: ReadContext, location: str) -> Any:
        """Read the fields, make an instance of them, and check that they agree."""
        field_nodes = node["dict" if self.name is None else "fields"]
        expect(self._has_right_keys(field_nodes), f"{location} lacks a field, or has one too many")
        record_context = context._replace(record_axis_sizes={})
        arguments = {
            self._attribute(key): self.fields[key].read(field_node, record_context, f"{location}.{key}")
            for key, field_node in field_nodes.items()
        }
        construct = self.from_fields or self.cls
        try:
            value = construct(**arguments)
            self.check(value)
        except (InputError, DamagedFile) as error:
            raise DamagedFile(f"in {location}, {error}") from error
        return value


def _is_empty(value: Any) -> bool:
    """Return whether a value is None, or a string, tuple or dictionary with nothing in it."""
    return value is None or (isinstance(value, str | tuple | dict) and not value)


NONE = Scalar((type(None),))
TEXT = Scalar((str,))
FLAG = Scalar((bool,))
NUMBER = Scalar((int, float), math.isfinite)
NON_NEGATIVE_INT = Scalar((int,), lambda value: value >= 0)
POSITIVE_INT = Scalar((int,), lambda value: 0 < value < _COUNT_LIMIT)


def or_none(kind: Kind) -> Kind:
    """Return the kind of a value that is either of `kind` or None."""
    return OneOf(NONE, kind)


def literal(*choices: str) -> Kind:
    """Return the kind of a string that is one of `choices`."""
    return Scalar((str,), choices.__contains__)


def index_array(axes: str) -> Kind:
    """Return the kind of an array of integers from 0 up. `axes` is as in `NumberArray`."""
    return NumberArray(axes, lambda values: values >= 0, ("int32", "int64"))


def positive_array(axes: str) -> Kind:
    """Return the kind of an array of finite numbers above 0. `axes` is as in `NumberArray`."""
    return NumberArray(axes, lambda values: np.isfinite(values) & (values > 0))


def non_negative_array(axes: str) -> Kind:
    """Return the kind of an array of finite numbers from 0 up. `axes` is as in `NumberArray`."""
    return NumberArray(axes, lambda values: np.isfinite(values) & (values >= 0))


def non_nan_array(axes: str | None) -> Kind:
    """Return the kind of an array that may hold infinities, but not NaN. `axes` is as in `NumberArray`."""
    return NumberArray(axes, lambda values: ~np.isnan(values))
