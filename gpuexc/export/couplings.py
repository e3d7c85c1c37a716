"""An open couplings file as rows: one for each frame and pair, or one for each pair."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuexc.export.cells import Column, print_table, write_csv
from gpuexc.readers.parsing.text import PathLike

_ROWS_AT_ONCE = 65536
_PAIR = [Column("i", form="%d"), Column("j", form="%d"), Column("site_i", form=None), Column("site_j", form=None)]
_ONE_FRAME = [Column("distance", "angstrom", "%.3f"), Column("coupling", "1/cm")]
_MEANS = [Column("distance_mean", "angstrom", "%.3f"), Column("coupling_mean", "1/cm"), Column("coupling_std", "1/cm")]


def _frame_rows(file: Any) -> Iterator[list[np.ndarray]]:
    """With a threshold, only the rows that reach it in their own frame."""
    names, threshold = file["site_name"].asstr()[:], file.attrs["threshold"]
    n_frames, n_pairs = file["coupling"].shape
    step = max(1, _ROWS_AT_ONCE // max(1, n_pairs))
    for frame in range(0, n_frames, step):
        for first in range(0, n_pairs, _ROWS_AT_ONCE):
            place = np.s_[frame : frame + step, first : first + _ROWS_AT_ONCE]
            values = file["coupling"][place]
            frames, pairs = kept = np.nonzero(np.abs(values) >= threshold)
            i, j = (file[name][place[1]][pairs] for name in "ij")
            yield [frames + frame, i, j, names[i - 1], names[j - 1], file["distance"][place][kept], values[kept]]


def _pair_rows(file: Any, chosen: np.ndarray | None = None) -> Iterator[list[np.ndarray]]:
    names = file["site_name"].asstr()[:]

    def rows(pairs: Any) -> list[np.ndarray]:
        i, j = file["i"][pairs], file["j"][pairs]
        return [i, j, names[i - 1], names[j - 1], *(file[column.name][pairs] for column in _MEANS)]

    if chosen is None:
        yield from (rows(slice(first, first + _ROWS_AT_ONCE)) for first in range(0, len(file["i"]), _ROWS_AT_ONCE))
    else:
        yield from (rows(slice(pair, pair + 1)) for pair in chosen.tolist())


def write_couplings_csv(file: Any, path: PathLike) -> None:
    write_csv(path, ["frame", *(column.name for column in _PAIR + _ONE_FRAME)], _frame_rows(file))


def write_means_csv(file: Any, path: PathLike) -> None:
    write_csv(path, [column.name for column in _PAIR + _MEANS], _pair_rows(file))


def print_couplings(file: Any, most_rows: int | None = None) -> None:
    """One row for each pair. If there are more than `most_rows`, the strongest."""
    columns = _PAIR + (_MEANS if len(file["frame"]) > 1 else _ONE_FRAME)
    chosen, count = None, len(file["i"])
    if most_rows is not None and count > most_rows:
        strengths = np.hypot(file["coupling_mean"][:], file["coupling_std"][:])
        chosen = np.sort(np.argpartition(-strengths, most_rows)[:most_rows])
        chosen = chosen[np.argsort(-strengths[chosen], kind="stable")]
    print_table(columns, (block[: len(columns)] for block in _pair_rows(file, chosen)))
    if chosen is not None:
        sys.stdout.flush()
        print(f"These are the {most_rows} strongest of {count:,} pairs.", file=sys.stderr)


def summary(file: Any) -> str:
    """What was coupled, so that a wrong count of sites or frames, or an unexpected box, shows at once."""
    kinds, counts = np.unique(file["species"].asstr()[:].astype(str), return_counts=True)
    species = ", ".join(f"{count:,} {kind}" for kind, count in zip(kinds[:8], counts, strict=False))
    frames, threshold = len(file["frame"]), file.attrs["threshold"]
    return (
        f"{len(file['site']):,} sites ({species}), {frames:,} frame{'s' * (frames != 1)}, "
        f"{'nearest images in a periodic box' if 'box' in file else 'no periodic box'}: "
        f"{len(file['i']):,} pair(s){f' at or above {threshold:g} 1/cm' if threshold else ''}."
    )
