"""Where parallel work runs: in this process, on the local cores, or on a Dask cluster."""

import logging
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any

import loky

from grid import InputError

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1")


class WorkerDied(Exception):
    """The process that ran a task ended with no result."""


def run_tasks(
    function: Callable[..., Any],
    tasks: Iterable[tuple[Any, ...]],
    workers: int | None = None,
    scheduler: str | None = None,
    if_lost: str = "",
) -> Iterator[tuple[int, Any]]:
    """Each task's position and result, as they finish. A task that kills its worker gives a `WorkerDied`.

    `workers` defaults to the number of cores; with 1, the tasks run in this process. `if_lost` ends the error that
    a lost scheduler gives.
    """
    if scheduler:
        return _on_cluster(function, tasks, scheduler, if_lost)
    if (workers := loky.cpu_count() if workers is None else workers) < 1:
        raise InputError("give at least one worker")
    if workers == 1:
        return ((k, function(*task)) for k, task in enumerate(tasks))
    return _on_cores(function, enumerate(tasks), workers)


def _on_cores(
    function: Callable[..., Any], tasks: Iterator[tuple[int, Any]], workers: int
) -> Iterator[tuple[int, Any]]:
    def new_pool() -> Any:  # an idle worker leaves, so that none outlives a parent that was killed
        return loky.ProcessPoolExecutor(workers, timeout=10, env=_ONE_THREAD)

    pool, running = new_pool(), dict[Future[Any], tuple[int, Any]]()
    try:
        while True:
            for k, task in islice(tasks, 4 * workers - len(running)):
                running[_submit(pool, function, task)] = k, task
            if not running:
                return
            finished = wait(running, return_when=FIRST_COMPLETED).done
            for future in finished:
                if not isinstance(future.exception(), BrokenExecutor):
                    yield running.pop(future)[0], future.result()
            if finished & running.keys():  # one at a time, the task that was to blame shows itself
                pool = new_pool()
                for k, task in running.values():
                    try:
                        yield k, _submit(pool, function, task).result()
                    except BrokenExecutor:
                        pool = new_pool()
                        yield k, WorkerDied("its process died, perhaps for lack of memory")
                running.clear()
    finally:
        pool.shutdown(kill_workers=True)


def _submit(pool: Any, function: Callable[..., Any], task: tuple[Any, ...]) -> Future[Any]:
    try:
        with _interrupts_held():
            return pool.submit(function, *task)
    except BrokenExecutor as error:
        failed: Future[Any] = Future()
        failed.set_exception(error)
        return failed


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """A worker that starts meanwhile inherits this, so that Ctrl-C reaches only the parent, which then stops it."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _on_cluster(
    function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], address: str, if_lost: str
) -> Iterator[tuple[int, Any]]:
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask here and on its workers: pip install distributed") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({str(error)[:80]})") from None
    lost = f"the Dask scheduler at {address} was lost{if_lost}"
    with _silenced("distributed"), _silenced("distributed.client"), client:
        try:
            places = {client.submit(_packed, function, _Sealed(task), pure=False): k for k, task in enumerate(tasks)}
            for future in distributed.as_completed(places, loop=client.loop):
                if future.cancelled():
                    raise InputError(lost)
                cause = future.exception()
                yield places.pop(future), WorkerDied(f"its worker failed: {cause!r}") if cause else future.result()
        except (CancelledError, OSError, RuntimeError) as error:
            raise InputError(lost) from error


@contextmanager
def _silenced(name: str) -> Iterator[None]:
    """Dask logs a traceback for each try at a lost connection."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)


class _Sealed:
    """Arguments that Dask must pass on as they are, without looking inside."""

    def __init__(self, task: tuple[Any, ...]) -> None:
        self.task = task


def _packed(function: Callable[..., Any], sealed: _Sealed) -> Any:
    return function(*sealed.task)
