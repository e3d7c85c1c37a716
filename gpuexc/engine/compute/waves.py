"""Tasks that carry arrays, run without holding all of them at once."""

from collections.abc import Iterable, Iterator
from typing import Protocol, TypeVar

from gpuexc.engine.compute.workers import Runner

_SMALLEST_WAVE = 100_000_000  # bytes; each wave starts its own workers


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Task = TypeVar("Task", bound=_Sized)
Result = TypeVar("Result")


def run_in_waves(runner: Runner[Task, Result], tasks: Iterable[Task]) -> None:
    """As `runner.run(tasks)`. A local pool takes a whole list, so it gets parts that fit in memory."""
    if runner.workers == 1:
        runner.run(tasks)
        return
    stream, on_result = iter(tasks), runner.on_result
    room = max(runner.resources.total_memory() // 4, _SMALLEST_WAVE)

    def next_wave() -> Iterator[Task]:
        held = 0
        for task in stream:
            yield task
            if (held := held + task.nbytes) > room:
                return

    done = 0
    while wave := list(next_wave()):
        runner.on_result = lambda index, result: on_result(done + index, result)  # noqa: B023 (called before `done` moves)
        runner.run(wave)
        done += len(wave)
        wave.clear()
