"""The errors and warnings that users see."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class GpuexcError(Exception):
    """A failure that has a message for the user. The command line exits with 1."""


class InputError(GpuexcError, ValueError):
    """Bad input or usage. The command line exits with 2.

    The message reads "<path>, line <line>: <problem>. <fix>."
    """

    def __init__(
        self,
        problem: str,
        fix: str = "",
        path: str | os.PathLike[str] | None = None,
        line: int | None = None,
    ) -> None:
        super().__init__(problem, fix, path, line)
        self.problem, self.fix, self.path, self.line = problem, fix, path, line

    def __str__(self) -> str:
        place = [os.fspath(self.path)] if self.path else []
        if self.line is not None:
            place.append(f"line {self.line}")
        sentences = " ".join(_sentence(text) for text in (self.problem, self.fix) if text)
        return f"{', '.join(place)}: {sentences}" if place else sentences


def _sentence(text: str) -> str:
    return text if text.endswith((".", "?")) else text + "."


@contextmanager
def blame(path: str | os.PathLike[str] | None) -> Iterator[None]:
    """Name `path` in any InputError raised inside that names no file yet."""
    try:
        yield
    except InputError as error:
        if error.path or not path:
            raise
        raise InputError(error.problem, error.fix, path, error.line) from None


def missing_extra(package: str, extra: str, purpose: str) -> InputError:
    return InputError(
        f"{purpose} needs {package}, which is not installed",
        f'In the gpuexc checkout, run: pip install ".[{extra}]"',
    )


class GpuexcWarning(UserWarning):
    """Something was repaired, left out or is less exact than it looks."""


class Note(NamedTuple):
    """A warning on its way from a worker to the user. Notes of one `kind` are shown once."""

    kind: str
    message: str


_notes: ContextVar[list[Note] | None] = ContextVar("notes", default=None)


def warn(message: str, kind: str = "") -> None:
    """Warn the user. Give a `kind` when the text varies by frame, so that a run shows it once."""
    collected = _notes.get()
    if collected is None:
        warnings.warn(message, GpuexcWarning, stacklevel=3)
    else:
        collected.append(Note(kind or message, message))


@contextmanager
def collect_notes() -> Iterator[list[Note]]:
    """Gather the warnings raised in this thread instead of showing them."""
    notes: list[Note] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


class NoteFilter:
    """Passes on the first note of each kind."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def show(self, notes: list[Note]) -> None:
        for note in notes:
            if note.kind not in self._seen:
                self._seen.add(note.kind)
                warn(note.message, note.kind)
