"""How the frame loops are compiled, and how they call a model's machine code."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import njit, typeof, types
from numba.extending import intrinsic

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile and cache a function without Numba's runtime, so that any allocation in it fails to compile."""
    return cast(_Function, njit(cache=True, nogil=True, _nrt=False, **_OPTIONS)(function))


def inner(function: _Function) -> _Function:
    """A kernel that only other kernels may call. It has no entry from Python, which takes long to compile."""
    return cast(_Function, njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


@inner
def finite(value: float) -> bool:
    """For kernels, in place of `math.isfinite`: that tests value - value, which reassociation can fold to zero."""
    return abs(value) < math.inf


@inner
def zero() -> int:
    """For kernels, in place of a literal 0 as an argument, for which Numba would compile the callee once more."""
    return len(())


def entry_point(function: Any, *examples: Any) -> Any:
    """A kernel for arguments typed exactly like these. It skips Numba's dispatch, which costs more than a frame."""
    return function.compile(tuple(map(typeof, examples)))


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
