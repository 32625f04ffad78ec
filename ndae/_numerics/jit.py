"""How the frame loops are compiled, and how they call a model's machine code."""

import contextlib
import hashlib
import inspect
import logging
import math
from collections.abc import Callable, Hashable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import njit, typeof, types
from numba.core import event
from numba.extending import intrinsic, overload_method, register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER_OPTIONS = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False, **_OPTIONS}
_entry_points: dict[Hashable, Any] = {}


def kernel(function: _Function) -> _Function:
    """Compile and cache a function without Numba's runtime, so that any allocation in it fails to compile."""
    return cast(_Function, _cached(function, nogil=True, _nrt=False, **_OPTIONS))


def allocating_kernel(function: _Function) -> _Function:
    """Compile and cache a function that makes arrays of its own."""
    return cast(_Function, _cached(function))


def _cached(function: Any, **options: Any) -> Any:
    """Numba checks a cache only against the kernel's own file, though the code holds its callees and their constants.

    It names the cache's files after the function, so a digest of the whole package in that name keeps versions apart.
    """
    name = function.__qualname__
    function.__qualname__ = f"{name}-{_source_digest()}"
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache folder can be written
        return njit(**options)(function)
    finally:
        function.__qualname__ = name


@cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


def _remove_stale_code(folder: Path) -> None:
    for file in folder.glob("*.nb[ic]"):
        if _source_digest() not in file.name:
            with contextlib.suppress(OSError):
                file.unlink()


def inner(function: _Function) -> _Function:
    """A kernel that only other kernels may call. It has no entry from Python, which takes long to compile."""
    return cast(_Function, njit(**_INNER_OPTIONS)(function))


def shared(function: _Function) -> _Function:
    """A function that runs as plain Python when Python calls it, and is compiled into any kernel that calls it."""
    return cast(_Function, register_jitable(**_INNER_OPTIONS)(function))


def allocating_shared(function: _Function) -> _Function:
    """The same for one that makes arrays of its own."""
    return cast(_Function, register_jitable(function))


def compile_method(example: Callable[..., Any]) -> None:
    """Let kernels call a method like this one on any named tuple. The tuple's class picks the code, at compile time."""

    def choose(owner: Any, *arguments: Any) -> Any:
        return getattr(owner.instance_class, example.__name__, None)

    choose.__signature__ = inspect.signature(example)  # type: ignore[attr-defined]
    overload_method(types.BaseNamedTuple, example.__name__, jit_options=_INNER_OPTIONS)(choose)


def scalars(**values: bool | int | float) -> Any:
    """A record of named numbers that kernels can change in place, as in `state.count += 1`."""
    fields = np.dtype([(name, type(value)) for name, value in values.items()], align=True)
    return np.rec.array([tuple(values.values())], fields)[0]


@inner
def finite(value: float) -> bool:
    """For kernels, in place of `math.isfinite`: that tests value - value, which reassociation can fold to zero."""
    return abs(value) < math.inf


def entry_point(function: Any, *examples: Any) -> Any:
    """A kernel for arguments typed exactly like these. It skips Numba's dispatch, which costs more than a frame."""
    key = function, outline(examples)
    if key not in _entry_points:
        _entry_points[key] = function.compile(tuple(map(typeof, examples)))
    return _entry_points[key]


def outline(value: Any) -> tuple[Any, ...]:
    """Equal for values that Numba gives the same type. It is far quicker to find than that type."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable, flags.aligned
    if isinstance(value, tuple):
        return type(value), *map(outline, value)
    return type(value), getattr(value, "dtype", None), getattr(value, "outline", None)


@intrinsic
def _call(typing_context: Any, entry: Any, context: Any, results: Any, arguments: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        function = builder.inttoptr(values[0], ir.FunctionType(ir.VoidType(), [pointer] * 3).as_pointer())
        builder.call(function, [builder.inttoptr(values[k], pointer) for k in (2, 3, 1)])
        return target.get_dummy_value()

    return types.void(types.intp, types.intp, types.intp, types.intp), generate


call: Any = _call
"""call(entry, context, results, arguments) runs a SymEngine function; all four are addresses."""


class _CompileNotice(event.Listener):
    """Says once why a run is slow, and clears out earlier versions' code. Code from the cache raises no event."""

    said = False

    def on_start(self, compiling: Any) -> None:
        dispatcher = compiling.data["dispatcher"]
        if not dispatcher.py_func.__module__.startswith("ndae."):
            return
        if folder := dispatcher.stats.cache_path:
            _remove_stale_code(Path(folder))
        if not self.said:
            self.said = True
            later = "later runs skip this" if folder else "to skip this later, set NUMBA_CACHE_DIR to a writable folder"
            logging.getLogger("ndae").warning(f"ndae: compiling, which takes up to a minute; {later}")

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
