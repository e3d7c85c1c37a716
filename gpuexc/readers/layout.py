"""Jobs that spread their files over a folder and its subfolders."""

import os
from pathlib import Path

from gpuexc.readers.folder import Folder
from gpuexc.readers.registry import file_kinds


def job_folder(folder: Folder, *parts: str) -> Folder:
    """The folder above, if this one is named like one of a job's `parts`; otherwise this one."""
    if folder.path.absolute().name.casefold() not in parts:
        return folder
    above = folder.path.parent if folder.path.name else Path(os.pardir)
    return Folder(above, file_kinds()) if os.access(above, os.R_OK) else folder
