"""TheoDORE's input files. They hold no calculation, but serve as fragment files, and may be named like one."""

import re

from gpuexc.readers.folder import FileKind

_KEY = re.compile(rb"^[ \t]*(rtype|at_lists)[ \t]*=", re.MULTILINE)

KINDS = {"theodore-input": FileKind("a TheoDORE input file", lambda head: _KEY.search(head.lower, 0, 2000) is not None)}
