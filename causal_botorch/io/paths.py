"""Whether two paths name one file."""

import os
from contextlib import suppress

from ..atomic import PathLike, as_path


def is_same_file(a: PathLike, b: PathLike) -> bool:
    with suppress(OSError):  # Hard links, and names that differ in case only.
        return as_path(a).samefile(as_path(b))
    return os.path.realpath(as_path(a)) == os.path.realpath(as_path(b))
