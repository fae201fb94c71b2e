"""Finding the program that a name stands for."""

import os
import shutil
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

# The endings that Windows can start, in the order that it tries them unless PATHEXT gives another.
_STARTABLE = (".com", ".exe", ".bat", ".cmd")


def spellings(name: str, env: Mapping[str, str]) -> list[str]:
    """Return the file names that a program's name may stand for: on Windows, its ending can be left out."""
    if sys.platform != "win32" or name.lower().endswith(_STARTABLE):
        return [name]
    preferred = (_variable("PATHEXT", env) or os.environ.get("PATHEXT", "")).lower().split(";")
    endings = dict.fromkeys(ending for ending in [*preferred, *_STARTABLE] if ending in _STARTABLE)
    return [name + ending for ending in endings]


def find_program(name: str, env: Mapping[str, str], folder: Path | None = None) -> str | None:
    """Return the file that runs under this name in a run's `folder`, with the variables `env` added."""
    if sys.platform == "win32":
        places = [folder] if os.path.dirname(name) else [folder, *_windows_places(env, folder)]
        # Windows starts a program with any ending, but a file with none is a launcher's twin for Linux.
        names = spellings(name, env) + ([name] if folder and Path(name).suffix else [])
        paths = (
            os.path.join(place or "", spelling)
            for place in places
            if place or os.path.isabs(name)
            for spelling in names
        )
        return next((os.path.abspath(path) for path in paths if os.path.isfile(path)), None)
    if os.path.dirname(name):
        return os.path.join(folder or "", name)
    # The program starts in the run's folder, so that is what a relative entry of the PATH means.
    entries = os.get_exec_path({**os.environ, **env}) + ([""] if folder else [])
    return shutil.which(name, path=os.pathsep.join(os.path.join(folder or "", entry) for entry in entries))


def _variable(name: str, env: Mapping[str, str]) -> str:
    """Windows takes Path and PATH for one variable."""
    return next((value for key, value in reversed(list(env.items())) if key.upper() == name), "")


def _windows_places(env: Mapping[str, str], folder: Path | None) -> Iterator[Path]:
    """Yield the folders of the PATH in `env`, and then those that Windows would search for this process."""
    for entry in filter(None, _variable("PATH", env).split(os.pathsep)):
        yield Path(folder or "", entry.strip('"'))
    if "NoDefaultCurrentDirectoryInExePath" not in os.environ:
        yield Path.cwd()
    yield from (Path(entry.strip('"')) for entry in os.get_exec_path() if entry)
    yield Path(sys.executable).parent
    yield system_folder()


def system_folder() -> Path:
    return Path(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32")
