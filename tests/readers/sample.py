"""What a reader's tests give the shared contract suite.

Each module in tests/readers/samples defines `SAMPLES: dict[str, Callable[[Path], Sample]]`. A function
writes a small calculation of our own making into an empty folder, in one program's layout.
"""

from pathlib import Path
from typing import NamedTuple

from gpuexc import Frame


class Sample(NamedTuple):
    #: Every file written; naming any of them must give the same frame. The first stands for the job.
    files: list[Path]
    #: What was written, made without the reader.
    expected: Frame
    #: What the files' printed digits allow in Omega, descriptors and sizes.
    tolerance: float = 1e-6
    #: Those of `files` that are binary, and so cannot be saved with other line ends or encodings.
    binary: tuple[Path, ...] = ()
    #: A pattern for the warning that reading must give, if any.
    warning: str = ""
    #: Those of `files` whose names the program fixes or that carry meaning. All others may be renamed.
    named: tuple[Path, ...] = ()
