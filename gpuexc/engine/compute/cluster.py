"""Tasks on a `distributed` cluster: the user's own, or one worker for each local GPU."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any
from uuid import uuid4

from gpuexc.model.errors import GpuexcError, InputError, missing_extra, warn

_CONNECT_SECONDS = 10
_TASKS_PER_THREAD = 2
_RESUBMISSIONS = 2


@contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """The caller's client as it is, or a new one for an address or a cluster object."""
    if hasattr(scheduler, "submit"):
        yield scheduler
        return
    import dask
    from distributed import Client

    address = str(getattr(scheduler, "scheduler_address", scheduler))
    timeout = dask.config.get("gpuexc.connect-timeout", _CONNECT_SECONDS)
    try:
        client = Client(
            scheduler if hasattr(scheduler, "scheduler_address") else address,
            timeout=timeout,
            set_as_default=False,
        )
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        fix = (
            "For TLS, set Dask's distributed.comm.tls options as docs/clusters.md shows"
            if address.startswith("tls://")
            else "Check that `dask scheduler` runs there, and write the address like tcp://127.0.0.1:8786"
        )
        raise InputError(f"no Dask scheduler answers at {address} ({str(error)[:200]})", fix) from None
    with client:
        yield client


@contextmanager
def gpu_cluster(workers: int) -> Iterator[Any]:
    try:
        from dask_cuda import LocalCUDACluster
    except ImportError:
        raise missing_extra("dask-cuda", "multi-gpu", "one worker for each GPU") from None
    from distributed import Client

    # Dask would put its web server on every interface, whatever the host is.
    with (
        LocalCUDACluster(
            n_workers=workers,
            host="127.0.0.1",
            protocol="tcp",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def cluster_threads(client: Any) -> int:
    return sum(client.nthreads().values())


def run_on_cluster(client: Any, calls: Iterable[Callable[[], Any]], take: Callable[[int, Any], None]) -> None:
    """Keep a bounded window of tasks on the scheduler, sized anew as workers come and go."""
    from concurrent.futures import CancelledError

    from distributed import KilledWorker, as_completed

    waiting = enumerate(calls)
    running: dict[Any, tuple[int, Callable[[], Any], int]] = {}
    finished = as_completed(loop=client.loop)

    def submit(index: int, call: Callable[[], Any], deaths: int = 0) -> None:
        future = client.submit(call, key=f"gpuexc-{uuid4().hex}", priority=-index)
        running[future] = (index, call, deaths)
        finished.add(future)

    def top_up() -> None:
        window = _TASKS_PER_THREAD * max(1, cluster_threads(client))
        for index, call in islice(waiting, max(0, window - len(running))):
            submit(index, call)

    try:
        if not cluster_threads(client):
            warn("the cluster has no workers yet; waiting for them")
        top_up()
        for future in finished:
            index, call, deaths = running.pop(future)
            try:
                outcome = future.result()
            except KilledWorker:
                # Dask also blames tasks that only waited on a dying worker.
                if deaths == _RESUBMISSIONS:
                    raise GpuexcError(
                        "workers keep dying on one chunk, most likely for lack of memory. Lower --memory."
                    ) from None
                submit(index, call, deaths + 1)
                continue
            future.release()
            take(index, outcome)
            top_up()
    except (CancelledError, OSError) as error:
        raise GpuexcError(f"the cluster was lost ({error}). With -o, --resume keeps the finished work.") from None
    finally:
        if running and client.status == "running":
            client.cancel(list(running))
