"""The state that a user's code can read, in a form that can be compared with an earlier one.

It follows closures, defaults, globals, containers, and the attributes of objects, classes and
modules. An attribute that no code in reach mentions is left out, so that an object can store its
results without looking changed. The globals and classes of installed packages count as constant.
"""

import abc
import array
import collections
import contextlib
import contextvars
import enum
import functools
import hashlib
import inspect
import logging
import sys
import types
import typing
import weakref
from collections.abc import Collection, Hashable, Iterable, Mapping

import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef

from jaxprox._src.support.narrowed_copies import refresh_copy
from jaxprox._src.support.source import Author, author_of, names_in

Digests = dict[int, tuple[np.ndarray, bytes]]
"""By the identity of an array: that array, which keeps the identity its own, and its digest."""

_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes})
_CONSTANT = (
    np.generic,
    np.dtype,
    enum.Enum,
    logging.Logger,
    Jaxpr,
    jax.sharding.Mesh,
    jax.sharding.Sharding,
    type(jax.jit(abs)),  # Its author chose to freeze what it reads.
)
_BY_IDENTITY = (jax.Array, jax.core.Tracer, jax.Ref)
_VIEWS: tuple[type, ...] = type({}.keys()), type({}.values()), type({}.items())
_COLLECTIONS: tuple[type, ...] = (tuple, list, set, frozenset, collections.deque, *_VIEWS)
_PARTS = (
    (types.MethodType, ("__func__", "__self__")),
    ((types.BuiltinMethodType, types.MethodWrapperType), ("__name__", "__self__")),
    (functools.partial, ("func", "args", "keywords")),
    ((staticmethod, classmethod), ("__func__",)),
    (property, ("fget",)),
)
_PASSIVE_BASES = {object, abc.ABC, typing.Generic, typing.Protocol, types.SimpleNamespace}
# Code that uses one of these can read an attribute without naming it.
_REFLECTION = frozenset(
    {"getattr", "vars", "__dict__", "__getattribute__", "asdict", "astuple", "attrgetter", "eval"}
) | {"get_params"}
# These mention every attribute, but take no part in a calculation on an object that exists.
_CONSTRUCTORS = ("__init__", "__new__", "__post_init__")
_HOUSEKEEPING = frozenset(
    f"__{name}__"
    for name in ("repr", "str", "eq", "hash", "setattr", "delattr", "getstate", "setstate")
).union(_CONSTRUCTORS, {"__replace__", "__annotate_func__", "_abc_impl"})


class _Identity:
    """Equal only for the very same object."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def snapshot(root: object, digests: Digests) -> Hashable:
    """Returns a value that differs after any change to what `root` can read."""
    return _Walk(digests).run(root)


class _Walk:
    def __init__(self, digests: Digests) -> None:
        self._digests = digests
        self._record: list[object] = []
        self._queue: collections.deque[object] = collections.deque()
        self._seen: dict[int, tuple[int, object]] = {}
        self._classes: set[type] = set()
        self._mentioned: set[str] = set()
        self._unmentioned: dict[str, list[object]] = {}
        self._reads_all = False

    def run(self, root: object) -> Hashable:
        self._queue.append(root)
        while self._queue:
            self._visit(self._queue.popleft())
        return tuple(self._record)

    def _visit(self, value: object) -> None:
        kind = type(value)
        if kind in _ATOMS:
            self._record += kind, value
            if isinstance(value, str):
                self._mention([value])
        elif kind is tuple:  # Whether two equal tuples are one object is an accident.
            self._record.append(kind)
            self._items(typing.cast(tuple[object, ...], value))
        elif id(value) in self._seen:
            self._record.append(self._seen[id(value)][0])
        else:
            self._seen[id(value)] = len(self._seen), value
            self._record.append(kind)
            self._open(value)

    def _open(self, value: object) -> None:
        if type(value) in weakref.ProxyTypes:
            with contextlib.suppress(ReferenceError):  # A bound method is the way to its object.
                self._queue.append(getattr(value.__repr__, "__self__", None))
        elif isinstance(value, types.FunctionType):
            self._function(value)
        elif isinstance(value, types.ModuleType):
            self._record.append(value.__name__)
            if self._is_users(value.__name__):
                self._attributes(vars(value), only_mentioned=True)
        elif isinstance(value, type):
            self._record.append(value)
            self._class(value)
            if self._is_users(value.__module__):
                self._queue += (getattr(value, name, None) for name in _CONSTRUCTORS)
        elif isinstance(value, PyTreeDef):
            self._structure(value)
        elif isinstance(value, _BY_IDENTITY):
            self._record.append(_Identity(value))
        elif isinstance(value, _CONSTANT):
            self._record.append(value)
        else:
            self._object(value)

    def _is_users(self, module: str | None) -> bool:
        author = author_of(module)
        if author is Author.OTHER_LIBRARY:  # Its code is not followed, and may read anything.
            self._mention(["getattr"])
        return author is Author.USER

    def _function(self, function: types.FunctionType) -> None:
        self._record.append(function.__code__)
        for cell in function.__closure__ or ():
            # A cell is empty until its variable is assigned.
            self._queue.append(None if cell == types.CellType() else cell.cell_contents)
        if self._is_users(function.__globals__.get("__name__")):
            names = names_in(function.__code__)
            self._queue += function.__defaults__, function.__kwdefaults__
            self._queue += map(function.__globals__.get, names.globals)
            self._queue += map(sys.modules.get, names.imports)
            self._mention(names.attributes)
            self._attributes(vars(function), only_mentioned=True)

    def _class(self, kind: type) -> bool:
        """Returns whether only a user's code reads the attributes of its instances."""
        active = [kind, *(base for base in kind.__mro__[1:] if not _is_estimator_base(base))]
        own = [base for base in active if self._is_users(base.__module__)]
        is_private = _PASSIVE_BASES.union(own).issuperset(active)
        is_private &= not jax.tree_util.is_tree_node(kind)
        if kind not in self._classes:
            self._classes.add(kind)
            for base in own:
                self._attributes(vars(base), is_private)
        return is_private

    def _structure(self, structure: PyTreeDef) -> None:
        """Reads only what nodes keep beside their children, since JAX puts anything in leaves."""
        kind, fixed = structure.node_data() or (tuple, None)
        if kind not in (tuple, list, dict, type(None)):
            self._class(kind)
            if fixed is not None:
                self._queue.append(fixed)
        for child in structure.children():
            self._structure(child)

    def _object(self, value: object) -> None:
        kind = type(value)
        if kind in _COLLECTIONS or kind is dict:
            self._contents(value)
            return
        if hasattr(kind, "to_numpy") and author_of(kind.__module__) is Author.OTHER_LIBRARY:
            self._array(np.asarray(value))  # A table, or a column of one.
            self._queue.append(list(getattr(value, "columns", ())))
            self._array(np.asarray(getattr(value, "index", ())))
            return
        has_contents = self._contents(value)
        fields = {**_slots(value), **getattr(value, "__dict__", {})}
        self._attributes(fields, only_mentioned=self._class(kind))
        if not has_contents and _may_hide_state(kind):
            self._record.append(_Identity(value) if fields else _as_key(value))

    def _contents(self, value: object) -> bool:
        """Follows what an object holds other than as attributes. Returns whether it has such."""
        if isinstance(value, (np.ndarray, bytearray, array.array, memoryview)):
            # A trace keeps the array itself, so an equal one cannot stand in for it.
            self._record.append(_Identity(value))
            digest = self._array(np.asarray(value))
            if isinstance(value, np.ndarray):
                refresh_copy(value, digest)
        elif isinstance(value, (dict, types.MappingProxyType)):
            self._items(value.keys())
            self._items(value.values())
        elif isinstance(value, _COLLECTIONS):
            self._items(typing.cast(Collection[object], value))
        elif isinstance(value, weakref.ref):
            self._queue.append(value())
        elif isinstance(value, contextvars.ContextVar):
            with contextlib.suppress(LookupError):
                self._queue.append(value.get())
        else:
            parts = next((names for kinds, names in _PARTS if isinstance(value, kinds)), ())
            self._queue += (getattr(value, name) for name in parts)
            return bool(parts)
        return True

    def _items(self, items: Collection[object]) -> None:
        self._record.append(len(items))
        kinds = tuple(map(type, items))
        if _ATOMS.issuperset(kinds) and str not in kinds:  # Far quicker, for a long list.
            self._record += kinds, tuple(items)
        else:
            self._queue += items

    def _array(self, values: np.ndarray) -> bytes:
        """Returns the digest, which is empty for an array of objects."""
        self._record += values.shape, values.strides, values.dtype
        if values.dtype.hasobject:
            self._items(values.ravel().tolist())
            return b""
        if id(values) not in self._digests:
            content = values.ravel(order="K").view(np.uint8).data
            self._digests[id(values)] = (
                values,
                hashlib.sha1(content, usedforsecurity=False).digest(),
            )
        digest = self._digests[id(values)][1]
        self._record.append(digest)
        return digest

    def _attributes(self, fields: Mapping[str, object], only_mentioned: bool) -> None:
        for name, value in list(fields.items()):
            is_special = name.startswith("__") and name.endswith("__")
            if name in _HOUSEKEEPING or (is_special and not _is_method(value)):
                continue
            if is_special or not only_mentioned or self._reads_all or name in self._mentioned:
                self._follow(name, [value])
            else:
                self._unmentioned.setdefault(name, []).append(value)

    def _mention(self, names: Iterable[str]) -> None:
        self._mentioned.update(names)
        self._reads_all |= not _REFLECTION.isdisjoint(names)
        for name in list(self._unmentioned) if self._reads_all else names:
            if name in self._unmentioned:
                self._follow(name, self._unmentioned.pop(name))

    def _follow(self, name: str, values: list[object]) -> None:
        self._record += name, len(values)
        self._queue += values


def _is_estimator_base(kind: type) -> bool:
    """scikit-learn's own bases read a subclass's attributes only for `get_params`."""
    return str(kind.__module__).startswith(("sklearn.base", "sklearn.utils."))


def _may_hide_state(kind: type) -> bool:
    """Whether an instance may be more than its attributes, as that of a subclass of float is."""
    maker = next(base for base in kind.__mro__ if inspect.isbuiltin(vars(base).get("__new__")))
    return kind is object or maker not in _PASSIVE_BASES


def _as_key(value: object) -> Hashable:
    """A subclass may be hashable and yet compare entry by entry, as a tensor does."""
    return (
        _Identity(value)
        if hasattr(value, "__array__") or not isinstance(value, Hashable)
        else value
    )


def _is_method(value: object) -> bool:
    return callable(value) or isinstance(value, (classmethod, property))


def _slots(value: object) -> dict[str, object]:
    return {
        name: getattr(value, name, None)
        for base in type(value).__mro__
        if "__slots__" in vars(base)
        for name, member in vars(base).items()
        if isinstance(member, types.MemberDescriptorType)
    }
