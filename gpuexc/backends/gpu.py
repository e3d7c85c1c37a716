"""The GPU back end: CuPy, with the fused kernels of kernels/."""

import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from gpuexc.backends.base import CLASH_DISTANCE, Array, Backend
from gpuexc.backends.gpu_kernels import COULOMB_PAIRS, SEGMENT_PRODUCTS, Launcher
from gpuexc.model.errors import GpuexcError
from gpuexc.model.units import format_size

_ALIGNMENT = 256  # bytes, as cudaMalloc gives and cuBLAS likes
#: A grid is uploaded block after block. The host may run this many ahead of the device.
_MOST_STAGED = 2
#: The rest is for contiguous copies inside matmul, the solver's workspace and a fragmented pool.
_USABLE_SHARE = 0.5
#: cuSOLVER counts its workspace in 32 bits, and refuses a very long stack.
_MOST_MATRICES, _MOST_ELEMENTS = 1 << 15, 1 << 25
#: A larger matrix fills the device alone, and divide and conquer needs far fewer operations than Jacobi.
_LARGEST_BATCHED = 512
#: An eigenproblem counts as solved within this many roundings for each row of the matrix.
_SOLVER_ROUNDINGS = 200
_CUDA_ERRORS = {"CUDARuntimeError", "CUDADriverError", "CUBLASError", "CUSOLVERError", "NVRTCError", "CompileException"}
_NO_MEMORY = ("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "STATUS_ALLOC_FAILED")
_ADVICE = "Run `gpuexc doctor`, or use --backend numpy."


class _InFlight(threading.local):
    """What this thread has queued on the device since it last waited for it."""

    def __init__(self) -> None:
        #: Pinned buffers, each with the event that ends its copy. Released any earlier, one could be
        #: refilled while the device reads it.
        self.staged: list[tuple[np.ndarray, Any]] = []
        #: For each call of the eigensolver, whether it converged, on the device.
        self.solved: list[Array] = []

    def clear(self) -> None:
        self.staged, self.solved = [], []


class CupyBackend(Backend):
    """Queues a batch's work on the current device. The host waits for it in `download`."""

    name = "cupy"
    asynchronous = True

    def __init__(self, precision: str, cupy: Any, cupyx: Any) -> None:
        super().__init__(precision)
        self.xp, self._cupyx = cupy, cupyx
        self._launcher = Launcher(cupy, self.dtype)
        self._in_flight = _InFlight()

    def device_count(self) -> int:
        return int(self.xp.cuda.runtime.getDeviceCount())

    def describe(self) -> list[str]:
        """The versions in use, and a line for each device."""
        runtime = self.xp.cuda.runtime
        library, driver = (
            f"{v // 1000}.{v % 1000 // 10}" for v in (runtime.runtimeGetVersion(), runtime.driverGetVersion())
        )
        lines = [f"CuPy {self.xp.__version__} with CUDA {library}; the driver supports CUDA {driver}"]
        for index in range(self.device_count()):
            card = runtime.getDeviceProperties(index)
            name, memory = card["name"].decode(errors="replace"), format_size(card["totalGlobalMem"])
            lines.append(f"device {index}: {name}, sm_{card['major']}{card['minor']}, {memory}")
        return lines

    def working_memory(self, host_bytes: int) -> int:
        pool = self.xp.get_default_memory_pool()
        free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        if limit := pool.get_limit():  # CUPY_GPU_MEMORY_LIMIT
            free = min(free, limit - pool.used_bytes())
        return min(host_bytes, int(_USABLE_SHARE * free))

    def batch_target(self) -> int:
        return 256_000_000  # fills a device, and still leaves a chunk several batches to overlap

    @contextmanager
    def computing(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._abandon()
            # By name, since importing the classes would load each library.
            if type(error).__name__ not in _CUDA_ERRORS:
                raise
            if any(status in str(error) for status in _NO_MEMORY):
                raise MemoryError(str(error)) from None
            raise GpuexcError(f"the GPU failed ({first_line(error)}). {_ADVICE}") from error

    def _abandon(self) -> None:
        """Wait for a failed batch, and give cached memory back: cuBLAS and cuSOLVER allocate outside the pool."""
        with suppress(RuntimeError):  # a lost device fails here too; the first error is the one to show
            self.xp.cuda.get_current_stream().synchronize()
            self.xp.get_default_memory_pool().free_all_blocks()
            self.xp.get_default_pinned_memory_pool().free_all_blocks()
        self._in_flight.clear()

    def upload(self, arrays: Mapping[str, np.ndarray]) -> dict[str, Array]:
        places, size = {}, 0
        for name, array in arrays.items():
            dtype = self.stored_dtype(array)
            places[name] = slice(size, size + array.size * dtype.itemsize), dtype
            size += math.ceil(array.size * dtype.itemsize / _ALIGNMENT) * _ALIGNMENT
        staged, stream = self._in_flight.staged, self.xp.cuda.get_current_stream()
        if len(staged) == _MOST_STAGED:
            staged[0][1].synchronize()
            del staged[0]
        packed = self.xp.empty(max(size, _ALIGNMENT), dtype=np.uint8)
        staging = self._cupyx.empty_pinned(packed.size, dtype=np.uint8)
        for name, (place, dtype) in places.items():
            staging[place].view(dtype).reshape(arrays[name].shape)[...] = arrays[name]
        packed.set(staging, stream=stream)
        staged.append((staging, stream.record()))
        return {
            name: packed[place].view(dtype).reshape(arrays[name].shape)
            if arrays[name].size
            else self.xp.empty(arrays[name].shape, dtype=dtype)
            for name, (place, dtype) in places.items()
        }

    def download(self, arrays: Mapping[str, Array]) -> dict[str, np.ndarray]:
        parts = [*arrays.values(), *self._in_flight.solved]
        starts = np.cumsum([0, *(part.size for part in parts)]).tolist()
        packed = self.xp.empty(max(starts[-1], 1), dtype=np.result_type(self.dtype, *(part.dtype for part in parts)))
        for part, start in zip(parts, starts, strict=False):
            if part.size:
                packed[start : start + part.size] = part.ravel()
        host = packed.get(out=self._cupyx.empty_pinned(packed.size, dtype=packed.dtype))
        self._in_flight.clear()
        if not host[starts[len(arrays)] : starts[-1]].all():
            raise GpuexcError(f"the GPU's eigensolver did not converge. {_ADVICE}")
        return {
            name: host[start : start + array.size].astype(np.float64).reshape(array.shape)
            for (name, array), start in zip(arrays.items(), starts, strict=False)
        }

    def eigvalsh(self, matrices: Array) -> Array:
        return self._diagonalise(matrices, with_vectors=False)[0]

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        return self._diagonalise(matrices, with_vectors=True)

    def _diagonalise(self, matrices: Array, with_vectors: bool) -> tuple[Array, Array]:
        """A matrix that is not finite is kept from cuSOLVER, which would not object, and gives NaN."""
        xp, size = self.xp, matrices.shape[-1]
        values = xp.empty(matrices.shape[:-1], dtype=matrices.dtype)
        vectors = xp.empty(matrices.shape, dtype=matrices.dtype) if with_vectors else None
        if not matrices.size:
            return values, vectors
        stack = matrices.reshape(-1, size, size)
        step = min(_MOST_MATRICES, _MOST_ELEMENTS // size**2) if size <= _LARGEST_BATCHED else 1
        for start in range(0, len(stack), step):
            run = slice(start, start + step)
            finite = xp.isfinite(stack[run]).all(axis=(1, 2), keepdims=True)
            lower = xp.tril(xp.where(finite, stack[run], 0))  # all that NumPy reads
            # Scaled to 1, so that no square underflows in the solver or in the check.
            scale = xp.abs(lower).max(axis=(1, 2), keepdims=True)
            scale = xp.where(scale > 0, scale, 1)
            scaled = (lower + xp.tril(lower, -1).mT) / scale
            found, turned = self._solve(scaled, with_vectors)
            self._in_flight.solved.append(self._is_solved(scaled, found, turned))
            values.reshape(-1, size)[run] = xp.where(finite[:, 0], found * scale[:, 0], math.nan)
            if vectors is not None:
                vectors.reshape(-1, size, size)[run] = xp.where(finite, turned, math.nan)
        return values, vectors

    def _solve(self, matrices: Array, with_vectors: bool) -> tuple[Array, Array | None]:
        """CuPy gives a stack to the batched Jacobi solver, and a lone matrix to divide and conquer."""
        given = matrices if matrices.shape[-1] <= _LARGEST_BATCHED else matrices[0]
        if not with_vectors:
            return self.xp.linalg.eigvalsh(given).reshape(matrices.shape[:2]), None
        values, vectors = self.xp.linalg.eigh(given)
        return values.reshape(matrices.shape[:2]), vectors.reshape(matrices.shape)

    def _is_solved(self, matrices: Array, values: Array, vectors: Array | None) -> Array:
        """Check the solver on the device: CuPy reads its status only at the price of a wait.

        Rotations keep the sum of all squares, so what the eigenvalues lack of it was left off the diagonal.
        """
        squares = (matrices * matrices).sum(axis=(1, 2))
        tolerance = _SOLVER_ROUNDINGS * matrices.shape[-1] * self.epsilon
        solved = self.xp.abs((values * values).sum(axis=1) - squares) <= tolerance * squares
        if vectors is not None:
            residual = matrices @ vectors - vectors * values[:, None, :]
            solved &= (residual * residual).sum(axis=(1, 2)) <= tolerance**2 * squares
        return solved.all()

    def _contiguous(self, array: Array, dtype: Any = None) -> Array:
        return self.xp.ascontiguousarray(array, dtype=dtype or self.dtype)

    def segment_products(self, left_a: Array, right_a: Array, left_b: Array, right_b: Array, starts: Array) -> Array:
        (frames, states), segments = right_a.shape[:2], len(starts) - 1
        out = self.xp.empty((frames, states, segments, segments), dtype=self.dtype)
        self._launcher.launch(
            SEGMENT_PRODUCTS,
            frames * states * segments,
            left_a=self._contiguous(left_a),
            right_a=self._contiguous(right_a),
            left_b=self._contiguous(left_b),
            right_b=self._contiguous(right_b),
            starts=self._contiguous(starts, np.int64),
            out=out,
        )
        return out

    def coulomb_pairs(
        self, charges: Array, positions: Array, starts: Array, pairs: Array, shifts: Array | None = None
    ) -> Array:
        out = self.xp.empty((len(positions), len(pairs)), dtype=self.dtype)
        self._launcher.launch(
            COULOMB_PAIRS,
            out.size,
            charges=self._contiguous(charges),
            positions=self._contiguous(positions),
            starts=self._contiguous(starts, np.int64),
            pairs=self._contiguous(pairs, np.int64),
            shifts=self.xp.empty((len(out), 0, 3), dtype=self.dtype) if shifts is None else self._contiguous(shifts),
            out=out,
            n_shifts=0 if shifts is None else len(pairs),
            clash_distance=CLASH_DISTANCE,
        )
        return out


def first_line(error: BaseException) -> str:
    """CuPy's messages can run to a page."""
    lines = [line.strip() for line in str(error).splitlines() if any(map(str.isalnum, line))]
    return lines[0][:200].rstrip(".") if lines else type(error).__name__
