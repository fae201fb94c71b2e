"""Copying into a run's folder and removing it, whatever is read-only or still held open."""

import os
import shutil
import stat
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

# Seconds between attempts to remove a folder. Windows keeps a file while a virus scanner or a process that
# is ending has it open, and NFS does much the same.
_PAUSES = (0.0, 0.05, 0.15, 0.3, 0.5, 1.0)


def copy_into(folder: Path, source: Path, ignore: Callable[[str, list[str]], list[str]]) -> None:
    """Copy a file or a folder. The copy is the run's own, to be written to even if its source cannot be."""
    if source.is_dir():
        shutil.copytree(source, folder / source.name, ignore=ignore, copy_function=_copy_with_times)
    else:
        shutil.copy(source, folder)
    _make_writable(folder / source.name)


def _copy_with_times(source: str, target: str) -> None:
    """Do as `shutil.copy2` does, but without a call to Windows that Wine lacks and aborts on."""
    shutil.copyfile(source, target)
    shutil.copystat(source, target)


def remove_folder(folder: Path) -> bool:
    """Remove a folder with all that it holds, and say whether it is gone."""
    shutil.rmtree(folder, ignore_errors=True)
    for pause in _PAUSES:
        if not os.path.lexists(folder):
            return True
        time.sleep(pause)
        _make_writable(folder)
        shutil.rmtree(folder, ignore_errors=True)
    return not os.path.lexists(folder)


def _make_writable(path: Path) -> None:
    with suppress(OSError):
        status = path.lstat()
        if _leads_elsewhere(status):
            return
        wanted = stat.S_IRWXU if stat.S_ISDIR(status.st_mode) else stat.S_IWUSR
        if status.st_mode & wanted != wanted:
            path.chmod(status.st_mode | wanted)
        for entry in path.iterdir() if stat.S_ISDIR(status.st_mode) else ():
            _make_writable(entry)


def _leads_elsewhere(status: os.stat_result) -> bool:
    """Whether this is a link, through which a change of permissions would reach the user's own files."""
    if sys.platform == "win32" and status.st_reparse_tag == stat.IO_REPARSE_TAG_MOUNT_POINT:
        return True
    return stat.S_ISLNK(status.st_mode) or (stat.S_ISREG(status.st_mode) and status.st_nlink > 1)
