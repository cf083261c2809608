"""Compiles kernel functions to C entry points, and keeps them on disk.

Numba's own cache overlooks a changed callee in another file and trusts a damaged one. Here an entry is
named after every source that can reach it, and carries a checksum.
"""

import contextlib
import ctypes
import functools
import hashlib
import inspect
import os
import pickle
import re
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar, cast
from weakref import WeakValueDictionary

import llvmlite.binding as llvm
import numba
import numpy as np
import platformdirs
from numba.core import serialize, types
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult

from tuner.kernel.simd import access  # noqa: F401  (it teaches numba to read records)
from tuner.kernel.simd.records import kind_of, narrowed
from tuner.kernel.simd.types import WIDTH

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_ROOT = Path(__file__).parents[3]
UNCACHED = object()  # as a variant, for code that holds an address
_LOCK = threading.RLock()
LOADED: "WeakValueDictionary[int, Compiled]" = WeakValueDictionary()  # by either address


def inline(function: _Function) -> _Function:
    """Make a helper that compiled code can call."""
    jit = numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
    return cast(_Function, jit(function))


@functools.cache
def _source(module: str) -> bytes:
    """Of one of this package's modules; empty for any other name."""
    path = _ROOT.joinpath(*module.split("."))
    found = next((file for file in (path.with_suffix(".py"), path / "__init__.py") if file.is_file()), None)
    return found.read_bytes().replace(b"\r\n", b"\n") if found else b""


@functools.cache
def _imports(module: str) -> set[str]:
    """At the top level, which is all that compiled code can reach. A name may be a module too."""
    found = re.findall(r"^from (tuner[\w.]*) import (\([^)]*\)|.*)", _source(module).decode(), re.MULTILINE)
    names = {f"{package}.{name}" for package, listed in found for name in re.findall(r"\b[a-z_]+\b", listed)}
    return {package for package, _ in found} | set(filter(_source, names))


def source_digest(modules: Iterable[str]) -> str:
    """Of these modules, and of all that they import from this package."""
    reached, fresh = set[str](), set(modules)
    while fresh:
        reached |= fresh
        fresh = set().union(*map(_imports, fresh)) - reached
    return hashlib.sha256(b"".join(map(_source, sorted(reached)))).hexdigest()


def cache_folder() -> Path:
    return Path(os.environ.get("TUNER_CACHE_DIR") or platformdirs.user_cache_dir("adcs-tuner"))


def name_for(stem: str, variant: Any, modules: Iterable[str]) -> str:
    """One that no other compiled code has: it covers the sources, the machine and the compiler."""
    machine = llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    tools = sys.version, numba.__version__, numba.config.CPU_NAME, numba.config.CPU_FEATURES
    key = repr((variant, WIDTH, source_digest(modules), machine, tools))
    return f"{stem}_{hashlib.sha256(key.encode()).hexdigest()[:24]}"


def load(name: str) -> Any:
    """None if it is missing or damaged, which costs a recompile and nothing more."""
    with contextlib.suppress(OSError):
        stored = (cache_folder() / f"{name}.bin").read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return pickle.loads(stored[32:])
    return None


def save(name: str, compiled: Any) -> None:
    payload, path = serialize.dumps(compiled), cache_folder() / f"{name}.bin"
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


class _DiskCache(NamedTuple):
    """The two methods that numba asks of a cache."""

    name: str

    def load_overload(self, signature: Any, context: Any) -> Any:
        stored = load(self.name)
        return stored and CompileResult._rebuild(context, *stored)

    def save_overload(self, signature: Any, result: Any) -> None:
        save(self.name, result._reduce())


def _body_name(built: Any) -> str:
    return built.native_name.removeprefix("cfunc.")


class Compiled:
    """A function compiled on first use. Calling it from Python releases the GIL.

    `inlined` are the functions that it was composed from, and `variant` tells it from others of its name.
    """

    def __init__(
        self,
        function: Callable[..., None],
        kinds: Sequence[Any],
        inlined: Sequence[Any] = (),
        variant: Any = None,
    ) -> None:
        self.function, self.kinds, self.inlined, self.variant = (
            function,
            tuple(kinds),
            tuple(inlined),
            variant,
        )
        self._built: Any = None

    @functools.cached_property
    def cache_name(self) -> str | None:
        modules = {function.__module__ for function in (self.function, *self.inlined)}
        # A user's file may import anything, so no cache could know when it is stale.
        if self.variant is UNCACHED or not all(module.startswith("tuner.") for module in modules):
            return None
        names = [
            f"{function.__module__}.{function.__qualname__}" for function in (self.function, *self.inlined)
        ]
        variant = [getattr(kind, "key", kind) for kind in self.kinds], names, self.variant
        return name_for(self.function.__name__, variant, modules | {__name__})

    def build(self, cached: bool = True) -> Any:
        function, name = cast(FunctionType, self.function), self.cache_name if cached else None
        if name:
            # Numba tells a function's variants apart by a counter, which two stored ones may share.
            function = FunctionType(function.__code__, function.__globals__, name, None, function.__closure__)
            function.__qualname__ = name
        built = CFunc(function, (self.kinds, types.none), locals={}, options=dict(_OPTIONS))
        if name:
            built._cache = _DiskCache(name)
        built.compile()
        return built

    @property
    def built(self) -> Any:
        if self._built is None:
            with _LOCK:
                if self._built is None:
                    built = self.build()
                    self._body_address = built._library.get_pointer_to_function(_body_name(built))
                    LOADED[built.address] = LOADED[self._body_address] = self
                    self._built = built
        return self._built

    @property
    def address(self) -> int:
        return self.built.address

    @property
    def body_address(self) -> int:
        """For `enter`. A stage is so short that the wrapper for C would add a twentieth to it."""
        return self.built and self._body_address

    @property
    def symbol(self) -> str:
        return _body_name(self.built)

    @property
    def bitcode(self) -> Any:
        return self.built._library._get_module_for_linking()

    @functools.cached_property
    def single(self) -> "Compiled":
        """The same function on records in single precision."""
        return Compiled(self.function, [narrowed(kind) for kind in self.kinds], self.inlined, self.variant)

    @functools.cached_property
    def _entry(self) -> Any:
        scalars: dict[Any, Any] = {types.int64: ctypes.c_int64, types.float64: ctypes.c_double}
        return ctypes.CFUNCTYPE(None, *(scalars.get(kind, ctypes.c_void_p) for kind in self.kinds))(
            self.address
        )

    def __call__(self, *arguments: Any) -> None:
        self._entry(*(a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments))


def compiled(function: Callable[..., None]) -> Compiled:
    """Make an entry point of a function whose arguments are annotated with their kinds."""
    return Compiled(
        function, [kind_of(p.annotation) for p in inspect.signature(function).parameters.values()]
    )
