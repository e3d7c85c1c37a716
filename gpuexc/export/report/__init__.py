"""The HTML report."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gpuexc.engine.store.files import check_kind, check_output, make_folder, writing_text
from gpuexc.engine.store.results import as_results, open_results_file
from gpuexc.export.plots.aggregates import as_couplings
from gpuexc.export.plots.canvas import FORMATS
from gpuexc.export.report.analysis import add_analysis
from gpuexc.export.report.couplings import add_couplings
from gpuexc.export.report.page import Page
from gpuexc.model.errors import InputError
from gpuexc.model.options import choice
from gpuexc.readers.parsing.hdf5 import text_of
from gpuexc.readers.parsing.text import PathLike


def write_report(
    results: Any,
    path: PathLike,
    *,
    frame: int | None = None,
    trajectories: Sequence[str] | None = None,
    site_energies: Any = None,
    figures: PathLike | None = None,
    figure_format: str = "png",
) -> Path:
    """Write one HTML page that needs no network and no other file, and return its path.

    Args:
        results: A results file or dataset of `analyze` or `couple`, or a list of them.
        path: The page to write.
        frame: The frame whose states are shown in full. By default the first.
        trajectories: The names of the trajectories to draw. By default the first three.
        site_energies: For an aggregate's spectrum, as for `frenkel`.
        figures: A folder that also gets each figure as a file.
        figure_format: "png", "svg" or "pdf".
    """
    given = list(results) if isinstance(results, list | tuple) else [results]
    files = [one for one in given if isinstance(one, str | os.PathLike)]
    output, contents = check_output(path, files), [_content(one) for one in given]
    check_kind(path, "html")
    if not given or len(set(contents)) < len(contents):
        raise InputError("a report shows one analysis, one set of couplings, or one of each")
    if site_energies and "couplings" not in contents:
        raise InputError("--site-energies is for the results of `couple`", "Leave it out")
    if (frame is not None or trajectories) and "analysis" not in contents:
        raise InputError("--frame and --trajectory are for the results of `analyze`", "Leave them out")
    form = choice("figure format", figure_format, FORMATS)
    kinds = " and ".join({"analysis": "excited states", "couplings": "couplings"}[content] for content in contents)
    title = kinds.capitalize() + (f": {', '.join(Path(file).name for file in files)}" if files else "")
    page = Page(title, None if figures is None else make_folder(figures), form)
    for index, (one, content) in enumerate(zip(given, contents, strict=True)):
        if index:
            page.heading("The aggregate" if content == "couplings" else "The excited states", 1)
        if content == "couplings":
            with as_couplings(one) as couplings:
                add_couplings(page, couplings, one, site_energies)
        else:
            with as_results(one) as opened:
                add_analysis(
                    page, opened, frame, [trajectories] if isinstance(trajectories, str) else list(trajectories or ())
                )
    with writing_text(output) as file:
        file.write(page.html())
    return output


def _content(results: Any) -> str:
    if isinstance(results, str | os.PathLike):
        with open_results_file(results) as file:
            content, path = text_of(file.attrs["content"]), results
    else:
        content, path = getattr(results, "attrs", {}).get("content", ""), None
    if content not in ("analysis", "couplings"):
        raise InputError("a report needs the results of `analyze` or `couple`", path=path)
    return content
