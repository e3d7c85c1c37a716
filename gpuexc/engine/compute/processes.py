"""Local worker processes that never outlive their parent."""

import gc
import os
import signal
import sys
import threading
import time
import warnings
from typing import Any

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def may_fork() -> bool:
    """A fork inherits the loaded libraries and kernels, which saves each worker more than a second.

    It is safe only where we know all that the process has done: in our own command, before any OpenMP
    thread (PySCF) or CUDA context exists.
    """
    is_command = getattr(sys.modules.get("gpuexc.cli"), "owns_process", False)
    return is_command and sys.platform == "linux" and not {"pyscf", "cupy"} & sys.modules.keys()


def process_pool(workers: int, threads: int) -> Any:
    import loky
    from loky.backend import get_context

    environment = dict.fromkeys(_THREAD_VARIABLES, str(threads))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # both loky and Python advise against forking in general
        options = {"context": get_context("fork")} if may_fork() else {"env": environment}
        pool = loky.ProcessPoolExecutor(
            workers, initializer=_start_worker, initargs=(os.getpid(), environment), **options
        )
        pool.submit(int)  # starts them
    return pool


def _start_worker(parent: int, environment: dict[str, str]) -> None:
    """Leave Ctrl-C and a batch system's signal to the parent, which ends the workers itself."""
    os.environ.update(environment)
    gc.freeze()  # collecting among a forked parent's objects would copy their pages and find nothing
    for sign in (signal.SIGINT, signal.SIGTERM):
        signal.signal(sign, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
