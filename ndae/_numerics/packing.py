"""Handing a kernel a large named tuple by its address.

At each call, Numba converts every array of an argument to its own form. For the hundred arrays of a frame loop that
takes longer than a small grid's frame, so a live stream has them converted once.
"""

from collections.abc import Hashable
from typing import Any, Generic, TypeVar

import numpy as np
from numba import typeof, types
from numba.core.registry import cpu_target
from numba.extending import NativeValue, models, register_model, unbox

from ndae._numerics.jit import kernel, outline

_Contents = TypeVar("_Contents")
_layouts: dict[Hashable, tuple[Any, int, Any]] = {}  # the type, the size and the kernel that stores it


class _Pointer(types.CPointer):
    """The type that a `Packed` has in a kernel."""


@register_model(_Pointer)
class _PointerModel(models.PrimitiveModel):
    """It points to the form that a value has in a variable, which keeps a record as a reference and not as a copy."""

    def __init__(self, manager: Any, pointer: Any) -> None:
        super().__init__(manager, pointer, manager.lookup(pointer.dtype).get_value_type().as_pointer())


@unbox(_Pointer)
def _address_of(pointer: Any, packed: Any, context: Any) -> Any:
    number = context.pyapi.object_getattr_string(packed, "address")
    address = context.pyapi.long_as_voidptr(number)
    context.pyapi.decref(number)
    return NativeValue(context.builder.bitcast(address, context.context.get_value_type(pointer)))


class Packed(Generic[_Contents]):
    """Its `contents` in Numba's form. A kernel reads them as `packed[0]`, and shares their arrays with Python."""

    def __init__(self, contents: _Contents) -> None:
        self.outline = outline(contents)
        if self.outline not in _layouts:
            kind, target = typeof(contents), cpu_target.target_context
            store = _store.compile((_Pointer(kind), kind))  # type: ignore[attr-defined]
            _layouts[self.outline] = _Pointer(kind), target.get_abi_sizeof(target.get_value_type(kind)), store
        self._numba_type_, size, self._store = _layouts[self.outline]
        self._memory = np.empty(size, np.uint8)
        self.address = self._memory.ctypes.data
        self.replace(contents)

    def replace(self, contents: _Contents) -> None:
        """Hold other contents, of the same types."""
        self.contents = contents  # also keeps their arrays alive
        self._store(self, contents)

    def __getitem__(self, index: int) -> _Contents:
        return self.contents


@kernel
def _store(packed: Any, contents: Any) -> None:
    packed[0] = contents
