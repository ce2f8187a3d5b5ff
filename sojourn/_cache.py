"""Where machine code is kept between runs, and whether it can be trusted.

Numba stamps a function with its own file alone, loads whatever bytes it finds, and passes over a
folder that it cannot write to. So each kernel gets a folder named by a digest of the whole
package, with a checksum that is written only once Numba has saved in full. Numba learns of that
folder through its setting ``CACHE_LOCATOR_CLASSES``.
"""

import contextlib
import hashlib
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

_PACKAGE = Path(__file__).parent
#: Numba's index and machine code, and a mark that stands while one process is saving them.
_FILES, _SAVING, _CHECKSUM = "*.nb[icm]", "saving.nbm", "sha256"
#: Environments with different releases may share a cache, so the latest few are kept.
_RELEASES_KEPT = 4
#: Numba's own, for a function of the user's that another thread declares meanwhile.
_USUAL_LOCATORS = "UserProvidedCacheLocator,InTreeCacheLocator,UserWideCacheLocator"
_SETTING = threading.Lock()


def _digest(folder: Path, pattern: str) -> str:
    """Of the names and contents of these files; empty if there are none."""
    digest, paths = hashlib.sha256(), sorted(folder.glob(pattern))
    for path in paths:
        digest.update(path.relative_to(folder).as_posix().encode())
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest() if paths else ""


def _release() -> str:
    """A name for this source under these compilers; empty if the source cannot be read."""
    try:
        source = _digest(_PACKAGE, "**/*.py")
    except OSError:
        return ""
    tools = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
    return source and "sojourn-" + hashlib.sha256(f"{source}{tools}".encode()).hexdigest()[:24]


# Taken at import, since an upgrade may replace the files while this code still runs.
_RELEASE = _release()


def roots() -> Iterator[Path]:
    """The places for a cache, the preferred first."""
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR).absolute()
    yield _PACKAGE / "__pycache__"
    with contextlib.suppress(RuntimeError):  # There may be no home folder.
        own = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        yield Path(own or Path.home() / ".cache") / "sojourn"


def _prune(root: Path) -> None:
    """Remove the machine code of old releases. One that still runs would only compile again."""
    with contextlib.suppress(OSError):
        releases = sorted(root.glob("sojourn-" + "[0-9a-f]" * 24), key=os.path.getmtime)
        for release in releases[:-_RELEASES_KEPT]:
            shutil.rmtree(release, ignore_errors=True)


class Entry:
    """One kernel's folder. Its last five methods are those of Numba's cache locator."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        #: Whether Numba has written here since the checksum was taken.
        self.changed = False

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Entry | None":
        """The first that holds sound machine code or can be made to, if any."""
        name = f"{function.__module__.removeprefix('sojourn.')}.{function.__name__}"
        for root in roots() if _RELEASE else ():
            entry = cls(root / _RELEASE / name)
            if entry.is_sound() or entry.clear():
                return entry
        return None

    def is_sound(self) -> bool:
        try:
            stated = (self.folder / _CHECKSUM).read_bytes()
            return bool(stated) and stated == _digest(self.folder, _FILES).encode()
        except OSError:
            return False

    def clear(self) -> bool:
        """Returns whether the folder is now empty, and can be written to."""
        try:
            first = not self.folder.parent.exists()
            self.folder.mkdir(parents=True, exist_ok=True)
            for path in self.folder.glob(_FILES):
                path.unlink(missing_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError:
            return False
        if first:
            _prune(self.folder.parents[1])
        return True

    def seal(self) -> None:
        """Vouch for what Numba has saved."""
        self.changed = False
        with contextlib.suppress(OSError):
            (self.folder / _SAVING).unlink()
            (self.folder / _CHECKSUM).write_text(_digest(self.folder, _FILES))

    def dispatcher(self, function: Callable[..., Any], options: dict[str, Any]) -> Any:
        """Numba's dispatcher for `function`, with this folder as its cache."""
        with _SETTING:
            usual = numba.config.CACHE_LOCATOR_CLASSES
            _DECLARED[function] = self
            numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.Entry,{usual or _USUAL_LOCATORS}"
            try:
                return numba.njit(cache=True, **options)(function)
            finally:
                numba.config.CACHE_LOCATOR_CLASSES = usual
                del _DECLARED[function]

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "Entry | None":
        return _DECLARED.get(function)

    def get_cache_path(self) -> str:
        return str(self.folder)

    def ensure_cache_path(self) -> None:
        """Numba calls this just before it saves. Two processes at once could mix up its index."""
        self.changed = True
        (self.folder / _SAVING).touch(exist_ok=False)

    def get_source_stamp(self) -> str:
        return _RELEASE

    def get_disambiguator(self) -> str:
        return "0"


_DECLARED: dict[Callable[..., Any], Entry] = {}
