"""Where tasks run, on this machine's cores or on the workers of a Dask cluster, and how far they have come."""

import concurrent.futures
import contextlib
import contextvars
import dataclasses
import functools
import os
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax

from .._errors import InputError, argument, log
from .._placement import share_gpu
from ..io._progress import progress_bar

_Result = TypeVar("_Result")
_CONNECTION_SECONDS = 20
_FEWEST_SHOWN = 3


@dataclasses.dataclass(frozen=True)
class Threads:
    """Threads of this process, at most `count` at a time."""

    count: int

    def map(self, function: Callable[..., _Result], shared: Any, tasks: Iterable) -> Iterator[tuple[int, _Result]]:
        """The index of each task and `function(shared, task)`, as they finish. Few tasks are made ahead of time."""
        running: dict[concurrent.futures.Future[_Result], int] = {}
        pool = concurrent.futures.ThreadPoolExecutor(self.count, "hoopejax")
        try:
            for index, task in enumerate(tasks):
                running[pool.submit(contextvars.copy_context().run, function, shared, task)] = index
                while len(running) > self.count:
                    for future in concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done:
                        yield running.pop(future), future.result()
            for future in concurrent.futures.as_completed(running):
                yield running.pop(future), future.result()
        finally:
            pool.shutdown(cancel_futures=True)


class _UsersModule:
    """A module of a user's class, such as a scheme, on its way to a worker.

    Dask sends a script's class by value: the worker makes an empty class, and then fills it. Equinox has by then
    registered a pytree with no fields. So the worker makes its object of a new subclass, which inherits the fields.
    """

    def __init__(self, module: eqx.Module) -> None:
        self._parts = type(module), _portable(vars(module))

    def __reduce__(self) -> tuple:
        return _rebuilt, self._parts


def _portable(tree: Any) -> Any:
    def is_users(node: Any) -> bool:
        return isinstance(node, eqx.Module) and type(node).__module__.split(".")[0] not in ("hoopejax", "equinox")

    return jax.tree.map(lambda node: _UsersModule(node) if is_users(node) else node, tree, is_leaf=is_users)


@functools.cache
def _subclass(kind: Any) -> Any:
    return type(kind)(kind.__name__, (kind,), {})


def _rebuilt(kind: type, fields: dict[str, Any]) -> eqx.Module:
    module = object.__new__(_subclass(kind))
    vars(module).update(fields)
    return module


def _call(function: Callable[[Any, Any], _Result], shared: Any, task: bytes) -> _Result:
    return function(shared, pickle.loads(task))


class Cluster:
    """The workers of a Dask client. Workers may come and go: the scheduler runs a lost task again."""

    def __init__(self, client: Any) -> None:
        import distributed

        class ShareGpu(distributed.WorkerPlugin):
            """It also reaches the workers that join later, before any task can start their JAX."""

            name, idempotent = "hoopejax-share-gpu", True

            def setup(self, worker: Any) -> None:
                share_gpu()

        self.client = client
        client.register_plugin(ShareGpu())

    def _submit(self, *call: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(*call, pure=False)

    def map(self, function: Callable[..., _Result], shared: Any, tasks: Iterable) -> Iterator[tuple[int, _Result]]:
        """As `Threads.map`."""
        import distributed
        from distributed.protocol.pickle import dumps  # Unlike pickle's, it takes a class of the user's script.

        if not self.client.nthreads():
            log.info("Waiting for the cluster's first worker.")
        # What is scattered would be lost with its worker, but a task's result is made again.
        shared, running = self._submit(pickle.loads, dumps(shared)), {}
        finishing = distributed.as_completed(loop=self.client.loop)

        def take() -> tuple[int, _Result]:
            future: Any = next(finishing)
            return running.pop(future), future.result()

        try:
            for index, task in enumerate(tasks):
                future = self._submit(_call, function, shared, dumps(_portable(task)))
                finishing.add(future)
                running[future] = index
                while len(running) > 2 * max(1, sum(self.client.nthreads().values())):
                    yield take()
            while running:
                yield take()
        except distributed.KilledWorker:
            raise ConnectionError(
                f"A task has ended several workers in turn, most likely for want of memory. Lower {argument('memory')} "
                "or give the workers more, and repeat the analysis."
            ) from None
        except concurrent.futures.CancelledError:
            raise ConnectionError("The cluster has stopped. Start it again, and repeat the analysis.") from None
        finally:
            with contextlib.suppress(Exception):  # The connection may be gone.
                self.client.cancel(list(running))


Workers = Threads | Cluster


@contextlib.contextmanager
def open_workers(scheduler: Any, cores: int | None) -> Iterator[Workers]:
    """The workers of an address, a scheduler's file, a cluster or a client. Else threads, by default one a core."""
    if scheduler is None:
        available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        yield Threads(cores or available or 1)
        return
    try:
        import distributed
    except ImportError:
        raise InputError(f"{argument('scheduler')} needs Dask. Install the package 'distributed'.") from None
    if isinstance(scheduler, distributed.Client):
        yield Cluster(scheduler)
        return
    is_file = isinstance(scheduler, str | os.PathLike) and os.path.isfile(scheduler)  # noqa: PTH113
    where: dict[str, Any] = {"scheduler_file": os.fspath(scheduler)} if is_file else {"address": scheduler}
    try:
        client = distributed.Client(**where, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"{argument('scheduler', scheduler)} cannot be reached: {error}. Give the address that `dask scheduler` "
            "prints, such as tcp://node1:8786, or its scheduler file."
        ) from None
    with client:
        yield Cluster(client)


def with_progress(items: Iterable[_Result], title: str, total: int, unit: str) -> Iterator[_Result]:
    """Yield the items, and show how many of `total` are done. Where no bar can move, each tenth is logged."""
    start, shown = time.monotonic(), total >= _FEWEST_SHOWN
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    with progress_bar(title, total) if shown and live else contextlib.nullcontext() as show:
        for done, item in enumerate(items, 1):
            yield item
            if show is not None:
                show(done)
            elif shown and 10 * done // total > 10 * (done - 1) // total:
                seconds = time.monotonic() - start
                log.info(f"{title}: {done:,} of {total:,} {unit} ({done / total:.0%}), {seconds:.0f} s")
