"""One run of an external program: its folder, its process and its output."""

import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from uqlearn._support.checks import as_real
from uqlearn._support.signatures import signature_of
from uqlearn._support.text import read_text
from uqlearn.exceptions import SetupError
from uqlearn.models._outputs import Reading, named_parts, side_by_side
from uqlearn.models._runs import Outage, RunFailure
from uqlearn.models._worker import describe_exception
from uqlearn.models.commands._batch_files import command_line
from uqlearn.models.commands._environment import merged, solver_environment, thread_limits
from uqlearn.models.commands._folders import copy_into, remove_folder
from uqlearn.models.commands._outages import KNOWN_SIGNS, logs_in, sign_of_outage
from uqlearn.models.commands._processes import Child, describe_exit, interruptibly
from uqlearn.models.commands._search import find_program, spellings
from uqlearn.models.commands._templates import Template

STDOUT, STDERR = "uqlearn.stdout", "uqlearn.stderr"
_SHOWN_LINES, _SHOWN_WIDTH = 8, 200
# With less than this left on its disk, neither a program's failure nor its output can be believed.
_FULL_DISK_BYTES = 2**16
_BESIDE_A_STORE = ("-wal", "-shm", "-journal", "-unsaved")


@dataclass(frozen=True)
class Program:
    """Everything that a worker needs to run a command at a point, which it is given by name."""

    args: Sequence[Template]
    templates: Mapping[str, Template]
    files: Sequence[Path]
    stdin: str | None
    env: Mapping[str, str]
    read: Callable[..., Any]
    output_file: str | None
    workdir: Path | None
    keep_folders: bool
    timeout: float | None
    #: What a failed run writes when its point is not to blame.
    outage: re.Pattern[str] | None = KNOWN_SIGNS
    #: The limits on threads where the command was made, which a Dask worker's own must not replace.
    own_limits: tuple[tuple[str, str], ...] = ()
    #: The store and the folder of runs, which may lie among `files` and are no part of the model.
    ignored: tuple[Path, ...] = ()

    def with_threads(self, count: int) -> Self:
        return replace(self, env={**thread_limits(count), **self.env})

    def ignores(self, path: Path) -> bool:
        return any(
            path.name in (own.name, *(own.name + end for end in _BESIDE_A_STORE))
            and path.parent.resolve() == own.parent
            for own in self.ignored
        )

    def __call__(self, /, **values: Any) -> Any:
        for name, block in [item for item in values.items() if np.ndim(item[1])]:
            values |= {name: block.tolist()} | {f"{name}[{k}]": each for k, each in enumerate(block.tolist())}
        folder = self._make_folder()
        keep, code, child = self.keep_folders, 0, None
        try:
            self._write_inputs(folder, values)
            child = self._start(folder, values)
            with child.working(self.timeout):
                code = interruptibly(child.process.wait)
            if (disk := shutil.disk_usage(folder)).free < _FULL_DISK_BYTES < disk.total:
                keep = True
                raise SetupError(
                    f"The disk is full, so the output in {folder} may be cut short. Make room, or "
                    "change workdir=."
                )
            if code:
                raise RunFailure(f"the program ended with {describe_exit(code)}")
            reading = self._result(child, folder)
        except RunFailure as failure:
            keep = True
            written = [folder / name for name in (STDERR, STDOUT, self.output_file) if name]
            if sign := sign_of_outage(
                code, written + logs_in(folder, self.files, self.templates), self.outage
            ):
                cause = (
                    f"The program cannot run at any point, it seems: {sign}. No run is blamed or stored, so "
                    "mend that and start again. If the point is to blame after all, pass outage=None"
                )
                raise Outage(_report(cause, folder)) from None
            raise RunFailure(_report(str(failure), folder)) from None
        finally:
            if child is not None:
                child.end()
            left = not keep and not remove_folder(folder)
        if left:
            reading.doubts += (
                f"A finished run's folder in {folder.parent} could not be removed, since another program "
                "holds or protects its files. Remove the folders named uqlearn-run-* there by hand.",
            )
        return reading

    def _make_folder(self) -> Path:
        try:
            if self.workdir is not None:
                self.workdir.mkdir(parents=True, exist_ok=True)
            return Path(tempfile.mkdtemp(prefix="uqlearn-run-", dir=self.workdir))
        except OSError as error:
            raise SetupError(f"A run's folder could not be made: {error}. Check workdir=.") from error

    def _write_inputs(self, folder: Path, values: Mapping[str, float]) -> None:
        try:
            for source in self.files:
                copy_into(folder, source, self._left_behind)
            for name, template in self.templates.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(template.fill(values, exact=False).encode(template.encoding))
                if Path(name) == Path(self.args[0].text):
                    (folder / name).chmod(0o700)
            if self.output_file is not None and self.output_file not in self.templates:
                # A result copied with a case folder would be read if the program wrote none.
                (folder / self.output_file).unlink(missing_ok=True)
        except OSError as error:
            raise SetupError(f"A run's input files could not be written: {error}.") from error

    def _left_behind(self, folder: str, names: list[str]) -> list[str]:
        return [name for name in names if self.ignores(Path(folder, name))]

    def _start(self, folder: Path, values: Mapping[str, float]) -> Child:
        name = self.args[0].fill(values)
        with ExitStack() as streams:
            try:
                return Child(
                    self._command(name, folder, values),
                    cwd=folder,
                    env=merged(solver_environment(dict(self.own_limits)), {"PWD": str(folder)}, self.env),
                    stdin=subprocess.DEVNULL
                    if self.stdin is None
                    else streams.enter_context((folder / self.stdin).open("rb")),
                    stdout=streams.enter_context((folder / STDOUT).open("wb")),
                    stderr=streams.enter_context((folder / STDERR).open("wb")),
                )
            except OSError as error:
                raise SetupError(
                    f"The program {name!r} could not be started: {error}. Give its full path, or put it "
                    "on the PATH of every worker."
                ) from error

    def _command(self, name: str, folder: Path, values: Mapping[str, float]) -> str | list[str]:
        program = find_program(name, self.env, folder)
        if sys.platform == "win32":
            if program is None:
                raise FileNotFoundError(
                    f"there is no {' or '.join(spellings(name, self.env))} in the run's folder or on the PATH"
                )
            return command_line(program, self.args[1:], values)
        if program is not None and Path(program).is_relative_to(folder):
            # A program from the PATH keeps the name that it was called by, which some go by.
            name = program
        return [name, *(argument.fill(values) for argument in self.args[1:])]

    def _result(self, child: Child, folder: Path) -> Reading:
        """Read what a program wrote that has ended well."""
        try:
            return self._outputs(folder)
        except RunFailure as failure:
            if not child.end_all():
                raise
            raise RunFailure(
                f"{failure}. It left processes running, which were ended. If it starts the solver in the "
                "background, make it wait, as Abaqus's option `interactive` does"
            ) from None

    def _outputs(self, folder: Path) -> Reading:
        try:
            read = self._read(folder)
            parts = named_parts(read, vectorized=False)
            outputs, names = side_by_side(parts, None) if parts else (as_real("output", read), ())
            if not outputs.size or not np.isfinite(outputs).all():
                raise RunFailure(f"the value is missing or not finite: {outputs}")
        except Exception as error:
            cause = error if isinstance(error, RunFailure) else describe_exception(error)
            source = self.output_file or "its output"
            raise RunFailure(
                f"the program ended with exit code 0, but {source} could not be read: {cause}"
            ) from None
        reading = Reading(outputs.ravel().tolist())
        reading.names, reading.doubts = (
            (read.names, read.doubts) if isinstance(read, Reading) else (names, ())
        )
        return reading

    def _read(self, folder: Path) -> Any:
        if _wants_folder(self.read):
            return self.read(folder=folder)
        path = folder / (self.output_file or STDOUT)
        if not path.is_file():
            raise RunFailure("there is no such file")
        return self.read(read_text(path.read_bytes()))


def _wants_folder(read: Callable[..., Any]) -> bool:
    try:
        return "folder" in signature_of(read).parameters
    except (TypeError, ValueError):
        return False


def _report(cause: str, folder: Path) -> str:
    lines = [f"{cause}. Its folder is kept: {folder}"]
    for name, title in ((STDOUT, "standard output"), (STDERR, "standard error")):
        if last := _last_lines(folder / name):
            lines += [f"    The last of its {title}:", *(f"      {line[:_SHOWN_WIDTH]}" for line in last)]
    return "\n".join(lines)


def _last_lines(path: Path) -> list[str]:
    if not path.is_file():
        return []
    with path.open("rb") as file:
        # A log may be huge. A multiple of four keeps UTF-16 in step.
        file.seek(max(0, path.stat().st_size // 4 - _SHOWN_LINES * _SHOWN_WIDTH) * 4)
        return [line for line in read_text(file.read()).splitlines() if line.strip()][-_SHOWN_LINES:]
