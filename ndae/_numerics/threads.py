"""How many threads the linear algebra gets, and running many small jobs on threads of their own."""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import loky
from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_LEAST_THREADED_SIZE = 700  # rows; below this, NumPy's and SciPy's thread pools mostly wait for each other


class unlocked_property(cached_property[_Result]):
    """A `cached_property` as in Python 3.12. That of 3.11 has one lock for all the objects of a class.

    So only one thread could work at a time, and none while the whole grid's property waits for those of its areas.
    """

    if not TYPE_CHECKING:

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            value = vars(instance)[self.attrname] = self.func(instance)
            return value


def one_thread() -> AbstractContextManager[Any]:
    """A context in which BLAS uses one thread."""
    return _thread_pools().limit(limits=1)


def threads_for(size: int) -> AbstractContextManager[Any]:
    """A context for work on many matrices of this size. Small ones are several times faster on one thread."""
    return one_thread() if size < _LEAST_THREADED_SIZE else nullcontext()


def on_threads(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """The result for each item, on all cores. That gains only as far as the work is in compiled code.

    Each thread takes the next item itself, since a future for each would cost more than a small one's work.
    """
    waiting, results = deque(enumerate(items)), {}

    def work() -> None:
        try:
            while True:
                try:
                    k, item = waiting.popleft()
                except IndexError:
                    return
                results[k] = function(item)
        finally:
            waiting.clear()  # after an error or an interrupt, the others stop too

    with one_thread(), ThreadPoolExecutor(_cores()) as pool:
        helpers = [pool.submit(work) for _ in range(_cores() - 1)]
        work()
    for helper in helpers:
        helper.result()
    return [results[k] for k in range(len(results))]


@cache
def _cores() -> int:
    return int(loky.cpu_count())


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
