"""Runs a kernel's unchanged source on the host, compiled with emulation.h."""

import ctypes
import hashlib
import os
import platform
import re
import shutil
import subprocess
import threading
from functools import cache
from pathlib import Path

import numpy as np

from tests.support.shared import ROOT
from tests.support.standin.device import DeviceMisuseError

COMPILER = shutil.which(os.environ.get("CXX", "g++"))
SANITIZER_FLAGS = ("-DSANITIZED", "-O1", "-fsanitize=address,bounds", "-fno-sanitize-recover=all")

#: Tests change these: the order of threads and blocks, and further flags for the compiler.
backwards = False
flags = ()

_HEADER = Path(__file__).with_name("emulation.h")
_BUILT = ROOT / ".pytest_cache" / "kernels"
_one_at_a_time = threading.Lock()  # shared memory is static


@cache
def _library(source, name, flags):
    """Both precisions of a kernel. Builds are kept by content, for other test processes and later runs."""
    exports = "".join(f"EXPORT_KERNEL({real}, {name}<{real}>)\n" for real in ("float", "double"))
    text = f'{_HEADER.read_text()}\n#line 1 "{name}.cu"\n{source}\n{exports}'
    options = ["-std=c++17", "-O2", "-shared", "-fPIC", "-U_FORTIFY_SOURCE", "-D_XOPEN_SOURCE=700", *flags]
    digest = hashlib.sha256(repr((text, options, COMPILER, platform.platform())).encode()).hexdigest()[:16]
    path = _BUILT / f"{name}-{digest}.so"
    if not path.exists():
        _BUILT.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        environment = {key: value for key, value in os.environ.items() if key != "LD_PRELOAD"}
        command = [COMPILER, *options, "-x", "c++", "-", "-o", partial]
        built = subprocess.run(command, input=text, text=True, capture_output=True, env=environment)
        assert built.returncode == 0, built.stderr
        partial.replace(path)
    return ctypes.CDLL(str(path))


def launch(source, instance, grid, block, arguments):
    """`instance` is like "name<float>"; `arguments` are NumPy arrays, passed by address, and NumPy scalars."""
    name, real = re.fullmatch(r"(\w+)<(\w+)>", instance).groups()
    (blocks,), (threads,) = grid, block
    if not 0 < blocks < 2**31 or threads != int(re.search(r"THREADS = (\d+);", source)[1]):
        raise DeviceMisuseError(f"{instance} cannot run as {blocks} blocks of {threads} threads")
    with _one_at_a_time:
        library = _library(source, name, flags)
        signature = getattr(library, f"signature_{real}")
        signature.restype = ctypes.c_char_p
        given = [value.dtype.str[1:] + "*" * isinstance(value, np.ndarray) for value in arguments]
        if given != (declared := signature().decode().split()):
            raise DeviceMisuseError(f"{instance} takes {declared}, but is given {given}")
        if not all(value.flags.c_contiguous for value in arguments):
            raise DeviceMisuseError(f"{instance} is given a strided array")
        cells = [np.array(v.ctypes.data, np.uintp) if isinstance(v, np.ndarray) else np.array(v) for v in arguments]
        addresses = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        if getattr(library, f"launch_{real}")(blocks, threads, addresses, ctypes.c_bool(backwards)):
            raise DeviceMisuseError(f"the threads of a block of {instance} do not all reach the same barrier")
