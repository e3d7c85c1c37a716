"""Running tasks: in this process, in local worker processes, or on a Dask cluster."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from gpuexc.backends import get_backend
from gpuexc.backends.threads import core_count, limit_threads, thread_count
from gpuexc.engine.resources import PROCESS_BYTES, Resources, Slot, for_arrays
from gpuexc.model.errors import GpuexcError, Note, NoteFilter, collect_notes

Task = TypeVar("Task")
Result = TypeVar("Result")

#: A worker takes about a second to start, so it must have a few seconds of work.
_SECONDS_WORTH_A_WORKER = 2.5
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


class Outcome(NamedTuple):
    result: Any
    notes: list[Note]
    error: GpuexcError | None


def attempt(function: Callable[[Any, Slot], Any], task: Any, slot: Slot) -> Outcome:
    """Run one task where it is. Warnings and our own errors come back as values, intact."""
    with collect_notes() as notes, limit_threads(slot.threads) if slot.threads else nullcontext():
        try:
            result, error = function(task, slot), None
        except GpuexcError as failure:
            result, error = None, failure
    return Outcome(result, list({note.kind: note for note in reversed(notes)}.values())[::-1], error)


def choose_workers(resources: Resources, seconds: float, task_bytes: int) -> int:
    """Local workers for a job of about `seconds` on one core, whose tasks need `task_bytes` at least."""
    if resources.workers is not None or resources.scheduler is not None:
        return resources.workers or 1
    backend = get_backend(resources.backend, resources.precision)
    if backend.name != "numpy":
        return backend.device_count() if seconds > 60 else 1
    by_memory = (resources.total_memory() - PROCESS_BYTES) // (task_bytes + PROCESS_BYTES)
    return max(1, min(thread_count(), by_memory, int(seconds / _SECONDS_WORTH_A_WORKER)))


@dataclass
class Runner(Generic[Task, Result]):
    """Calls `function(task, slot)` for each task and `on_result(index, result)` here, in any order.

    `function` is a module's top-level function, and tasks hold only paths and options. The first
    GpuexcError stops the run and is raised here. Each kind of warning is shown once.
    """

    function: Callable[[Task, Slot], Result]
    on_result: Callable[[int, Result], None]
    resources: Resources
    workers: int = 1
    notes: NoteFilter | None = None

    def run(self, tasks: Iterable[Task]) -> None:
        self.notes = self.notes or NoteFilter()
        resources = self.resources
        if resources.scheduler is not None:
            from gpuexc.engine.cluster import connect, run_on_cluster

            memory = resources.memory and for_arrays(resources.memory)
            with connect(resources.scheduler) as client:
                run_on_cluster(
                    client,
                    self._calls(tasks, Slot(resources.backend, resources.precision, memory, 1)),
                    self._take,
                )
            return
        backend = get_backend(resources.backend, resources.precision)
        threads = max(1, core_count() // self.workers) if self.workers > 1 else None
        slot = Slot(backend.name, resources.precision, resources.share(self.workers), threads)
        if self.workers == 1:
            for index, call in enumerate(self._calls(tasks, slot)):
                self._take(index, call())
        elif backend.name == "cupy":
            from gpuexc.engine.cluster import gpu_cluster, run_on_cluster

            with gpu_cluster(self.workers) as client:
                run_on_cluster(client, self._calls(tasks, slot), self._take)
        else:
            self._run_in_processes(list(self._calls(tasks, slot)), threads or 1)

    def _calls(self, tasks: Iterable[Task], slot: Slot) -> Iterable[Callable[[], Outcome]]:
        return (partial(attempt, self.function, task, slot) for task in tasks)

    def _take(self, index: int, outcome: Outcome) -> None:
        assert self.notes is not None
        self.notes.show(outcome.notes)
        if outcome.error:
            raise outcome.error
        self.on_result(index, outcome.result)

    def _run_in_processes(self, calls: list[Callable[[], Outcome]], threads: int) -> None:
        """Dask's local scheduler over a process pool: it opens no port, and scripts need no main guard."""
        import loky
        from loky.process_executor import TerminatedWorkerError

        if not calls:
            return
        workers = min(self.workers, len(calls))
        environment = dict.fromkeys(_THREAD_VARIABLES, str(threads))
        pool = loky.ProcessPoolExecutor(workers, initializer=_start_worker, initargs=(os.getpid(),), env=environment)
        try:
            pool.submit(int)  # starts the workers while Dask is imported here
            import dask.multiprocessing
            from dask.callbacks import Callback

            def finished(key: tuple[str, int], box: list[Outcome], *_: Any) -> None:
                self._take(key[1], box.pop())  # emptied, since Dask keeps every result to the end

            graph = {("chunk", index): (_Boxed(call),) for index, call in enumerate(calls)}
            with Callback(posttask=finished):
                dask.multiprocessing.get(graph, list(graph), pool=pool, chunksize=1, optimize_graph=False)
        except TerminatedWorkerError:
            raise GpuexcError(
                "a worker process was killed, most likely for lack of memory. Lower --memory or --workers; "
                "with -o, --resume keeps the finished work."
            ) from None
        finally:
            pool.shutdown(wait=True, kill_workers=True)


@dataclass(frozen=True)
class _Boxed:
    """An opaque callable, so that Dask does not search a task's arguments for keys."""

    call: Callable[[], Outcome]

    def __call__(self) -> list[Outcome]:
        return [self.call()]


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
