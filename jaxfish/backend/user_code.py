"""Telling the user's code from the package's, and noticing when the user's has changed.

A traced function can read more than its arguments: global variables, closures, class attributes and
other functions. Their values become constants in the program. A `Snapshot` follows those references,
so that a program is not used again after one of them has changed. It cannot see into files, nor into
installed libraries.
"""

import dis
import functools
import hashlib
import site
import sys
import threading
import types
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxfish.backend.environment import LIBRARIES

_KNOWN_PACKAGES = {"cloudpickle", "jaxfish", *LIBRARIES, *sys.stdlib_module_names}
_INSTALLED = (*site.getsitepackages(), site.getusersitepackages())
# NumPyro's distributions are not here, because the order of their leaves varies between processes.
_STEADY_MODULES = ("numpyro.distributions.constraints", "numpyro.distributions.transforms")
_HEAP_TYPE = 1 << 9  # the flag of a class that a `class` statement made
_CONTAINERS = (tuple, list, dict, type(None))
_SCALARS = (bool, int, float, complex, str, bytes, range, slice, type(None))
# A decorator, a property, a method or a partial function keeps what it wraps under these names.
_WRAPPED = ("__wrapped__", "__func__", "fget", "func", "args", "keywords")


def is_own(thing: object) -> bool:
    """Tell whether a function or class is fully known by its name and the package's hash."""
    if any(thing is container for container in _CONTAINERS):
        return True
    module = getattr(thing, "__module__", None) or ""
    is_local = "<" in getattr(thing, "__qualname__", "<")  # a closure can hold any value
    return (module.startswith("jaxfish.") or module in _STEADY_MODULES) and not is_local


def is_users(thing: object) -> bool:
    """Tell whether a function or class is from outside jaxfish, its libraries and Python."""
    package = _package(thing)
    if package == "builtins" and isinstance(thing, type):
        # `exec` gives this module to a class that has none. Unlike Python's own, it is a heap type.
        return bool(thing.__flags__ & _HEAP_TYPE)
    return package == "__main__" or package not in _KNOWN_PACKAGES


def nodes(tree: PyTreeDef) -> Iterator[tuple[type, object]]:
    """Yield the class and the static fields of each node in a tree."""
    if (node := tree.node_data()) is not None:
        yield node
    for child in tree.children():
        yield from nodes(child)


def find_roots(function: object, tree: PyTreeDef) -> list[object]:
    """List the user's functions, classes and static fields among a function and its argument."""
    roots: list[object] = [function] if is_users(function) else []
    for kind, static in nodes(tree):
        if is_users(kind):
            roots += [kind, (static,)]
        elif isinstance(static, tuple):  # a prior's class is a static field, for example
            roots += [field for field in static if isinstance(field, type) and is_users(field)]
    return roots


def digest_for_import(thing: object) -> str:
    """Hash a function or class, to tell whether another process gets the same one by importing it.

    An installed library may keep state that differs between processes, so only the source file of
    its function or class is hashed.
    """
    if not _is_installed(thing):
        return Snapshot([thing]).digest
    path = Path(getattr(sys.modules[thing.__module__], "__file__", None) or "")
    text = path.read_bytes() if path.suffix == ".py" and path.is_file() else b""
    return hashlib.sha256(text.replace(b"\r\n", b"\n")).hexdigest()


def _is_installed(thing: object) -> bool:
    path = getattr(sys.modules.get(_package(thing)), "__file__", None) or ""
    return path.startswith(_INSTALLED)


def _package(thing: object) -> str:
    name = getattr(thing, "__name__" if isinstance(thing, types.ModuleType) else "__module__", None)
    return str(name or "__main__").partition(".")[0]


@functools.lru_cache(maxsize=4096)
def _names_read(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """Return the global names that some code reads, and all the names that it mentions."""
    steps = dis.get_instructions(code)
    read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    mentioned = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner_read, inner_mentioned = _names_read(constant)
            read |= inner_read
            mentioned |= inner_mentioned
    return frozenset(read), frozenset(mentioned)


class Snapshot:
    """The present state of some of the user's functions and classes, and of all that they read.

    Attributes:
        digest: A hash of code and values, which is the same in every process that has the same ones.
    """

    def __init__(self, roots: Iterable[object]) -> None:
        roots = list(roots)
        self._packages = {_package(root) for root in roots}
        self._hash = hashlib.sha256()
        self._visited: dict[Hashable, tuple[int, object]] = {}
        self._opaque: list[object] = []
        for root in roots:
            self._add(root, frozenset())
        self.digest = self._hash.hexdigest()
        self._visited.clear()

    def matches(self, other: "Snapshot") -> bool:
        """Tell whether nothing has changed between two snapshots that were taken in one process."""
        return self.digest == other.digest and all(
            ours is theirs for ours, theirs in zip(self._opaque, other._opaque, strict=True)
        )

    def _write(self, *facts: object) -> None:
        self._hash.update(repr(facts).encode())

    def _follows(self, thing: object) -> bool:
        """Tell whether to inspect this code: the user's, unless in an installed library that has no root."""
        return is_users(thing) and (_package(thing) in self._packages or not _is_installed(thing))

    def _add_all(self, things: Iterable[object], names: frozenset[str]) -> None:
        for thing in things:
            self._add(thing, names)

    def _add(self, thing: object, names: frozenset[str]) -> None:
        """Add one object. `names` are those that the code which reached it may look up in a module."""
        kind = type(thing)
        self._write(kind.__qualname__)
        if isinstance(thing, (*_SCALARS, np.generic)):
            self._write(thing)
        elif isinstance(thing, tuple):
            self._write(len(thing))
            self._add_all(thing, names)
            if kind is not tuple:
                self._add(kind, names)
        elif isinstance(thing, set | frozenset):
            self._write(sorted(map(repr, thing)))
        elif isinstance(thing, types.CodeType):
            self._write(thing.co_code, thing.co_names)
            self._add(thing.co_consts, names)
        else:
            key = (id(thing), names) if isinstance(thing, types.ModuleType) else id(thing)
            if key in self._visited:
                self._write(self._visited[key][0])
            else:
                self._visited[key] = (
                    len(self._visited),
                    thing,
                )  # this keeps its id from being reused
                try:
                    self._add_mutable(thing, names)
                except Exception:  # an object that cannot be inspected must not stop a fit
                    self._opaque.append(thing)

    def _add_mutable(self, thing: object, names: frozenset[str]) -> None:
        if isinstance(thing, list):
            self._add(tuple(thing), names)
        elif isinstance(thing, dict | types.MappingProxyType):
            self._add(tuple(thing.items()), names)
        elif isinstance(thing, types.ModuleType):
            self._write(thing.__name__)
            if self._follows(thing):
                self._add({k: vars(thing)[k] for k in sorted(names & vars(thing).keys())}, names)
        elif isinstance(thing, types.FunctionType) and self._follows(thing):
            self._add_function(thing)
        elif isinstance(thing, type):
            self._add_class(thing)
        elif hasattr(type(thing), "__array__"):
            self._add_array(thing, names)
        else:
            self._add_instance(thing, names)

    def _add_function(self, function: types.FunctionType) -> None:
        read, names = _names_read(function.__code__)
        scope = function.__globals__
        self._add((function.__code__, function.__defaults__, function.__kwdefaults__), names)
        self._add({name: scope[name] for name in sorted(read & scope.keys())}, names)
        self._add(vars(function), names)
        for cell in function.__closure__ or ():
            try:
                self._add(cell.cell_contents, names)
            except ValueError:  # the variable has no value yet
                continue

    def _add_class(self, kind: type) -> None:
        self._write(kind.__module__, kind.__qualname__)
        if not self._follows(kind):
            return
        for name, member in list(vars(kind).items()):
            # Python and its libraries keep their own records, some of them lazily, under such names.
            is_record = name.startswith("__") and not callable(member)
            if not is_record and name != "_abc_impl":
                self._add((name, member), frozenset())
        self._add(kind.__bases__, frozenset())

    def _add_array(self, table: object, names: frozenset[str]) -> None:
        if isinstance(table, jax.Array) and jax.dtypes.issubdtype(table.dtype, jax.dtypes.prng_key):
            table = jax.random.key_data(table)
        array = np.asarray(table)
        self._write(array.shape, array.dtype.str, list(getattr(table, "columns", ())))
        if array.dtype.hasobject:
            self._write(array.tolist())
        else:
            self._hash.update(array.tobytes())

    def _add_instance(self, thing: object, names: frozenset[str]) -> None:
        kind = type(thing)
        if isinstance(thing, types.MethodType):
            self._add((thing.__func__, thing.__self__), names)
        elif self._follows(kind) or isinstance(thing, types.SimpleNamespace):
            slots = [name for base in kind.__mro__ for name in vars(base).get("__slots__", ())]
            held = [getattr(thing, name, None) for name in slots if not name.startswith("__")]
            self._add((kind, getattr(thing, "__dict__", None), *held), names)
        else:
            self._add_library_object(thing, names)

    def _add_library_object(self, thing: object, names: frozenset[str]) -> None:
        """Add what a library's object wraps and the leaves it holds. Otherwise only its identity is known."""
        self._opaque.append(thing)
        if isinstance(thing, types.FunctionType | types.BuiltinFunctionType | np.ufunc):
            self._write(thing.__name__)
        for name in _WRAPPED:
            if name in getattr(thing, "__dict__", ()) or hasattr(type(thing), name):
                self._add(getattr(thing, name, None), names)
        leaves = [leaf for leaf in jax.tree.leaves(thing) if leaf is not thing]
        arrays = [leaf for leaf in leaves if isinstance(leaf, int | float | np.ndarray | jax.Array)]
        # They are sorted because the order of a NumPyro distribution's leaves varies by process.
        self._write(sorted(Snapshot([array]).digest for array in arrays))


class _Traced:
    """The user's code that JAX has traced in this process.

    JAX keeps its own trace of a function that is passed to `lax.scan` or `jax.jit`, and does not notice when
    a variable that the function reads has changed.
    """

    _MOST = 64  # snapshots, each of which is taken again before every tracing of the user's code

    def __init__(self) -> None:
        self._states: list[tuple[list[object], Snapshot]] = []
        self._lock = threading.Lock()

    def remember(self, roots: list[object]) -> Snapshot:
        """Take and keep a snapshot of code that has just been traced."""
        snapshot = Snapshot(roots)
        with self._lock:
            if not any(snapshot.matches(earlier) for _, earlier in self._states):
                self._states.append((roots, snapshot))
        return snapshot

    def forget_if_changed(self) -> None:
        """Make JAX forget its traces if any of that code has changed."""
        with self._lock:
            is_full = len(self._states) > self._MOST
            if is_full or not all(x.matches(Snapshot(roots)) for roots, x in self._states):
                jax.clear_caches()
                self._states.clear()


TRACED = _Traced()
