"""An external program as a model."""

import hashlib
import itertools
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

from uqlearn._support.blocks import SeedName, columns_by_argument
from uqlearn._support.checks import check_choice, check_positive
from uqlearn._support.labels import Names
from uqlearn._support.typing import FloatArray
from uqlearn.models._caller import Caller
from uqlearn.models._model import Model
from uqlearn.models.commands._environment import own_limits
from uqlearn.models.commands._outages import KNOWN_SIGNS
from uqlearn.models.commands._program import Program
from uqlearn.models.commands._reader import Reader
from uqlearn.models.commands._search import find_program, spellings
from uqlearn.models.commands._templates import Template, misfit
from uqlearn.models.store._identity import digest, fingerprint, with_parts

_WORD = re.compile(r"[\w.+-]+")
# A folder that an argument names is fingerprinted up to so many files and bytes.
_MOST_FILES, _MOST_BYTES = 2000, 2**30

PathLike: TypeAlias = str | os.PathLike[str]
Pattern: TypeAlias = str | re.Pattern[str]

_SEED = "seed"


class Command(Model):
    """A program that is run once per point, in a fresh folder.

    ``{{name}}`` in a template or an argument stands for the input of that name, at full precision;
    ``{{name:12.5E}}`` and ``{{name:d}}`` choose a format, and ``{{name:fit8}}`` fills 8 columns. A run fails
    when the program exits with an error or its output cannot be read beyond doubt, and its folder is then
    kept.

    Parameters
    ----------
    args : list of str or Path
        The program and its arguments, which no shell interprets. A `Path` is made absolute. The program is
        sought on the PATH, that of `env` if it has one, and among `files` and `templates`. On Windows it may
        be a .bat or .cmd file, and its ending may be left out.
    templates : list of paths, or dict
        The input files. A dict maps each file's name in the run's folder to its text, or to a `Path`.
    files : list of paths
        Files and folders that are copied into the run's folder unchanged.
    stdin : str, optional
        The name of the template or file to feed to standard input.
    env : dict, optional
        Environment variables to add.
    output : pattern, list or dict of patterns, or callable, optional
        A regular expression gives the number that follows it, or one number per group. A function is given
        the text, or the run's folder if its parameter is called `folder`. By default the text must consist
        of numbers. A dict, of patterns or from the function, names the outputs.
    output_file : str, optional
        The file to read, in place of standard output.
    occurrence : {"only", "first", "last", "all"}
        Which matches of a pattern count. With "only", matches that disagree fail the run.
    decimal : {".", ","}
        The decimal mark of the output.
    outage : "auto", pattern or None
        What a failed run's output or logs hold when its point is not to blame. The study then stops, after
        any `retries`, and the run is not stored. "auto" knows the usual messages of missing programs,
        licence servers, networks and disks; a pattern adds to them.
    workdir : path, optional
        Where the runs' folders are made; by default the temporary folder.
    keep_folders : bool
        Whether to keep the folders of finished runs too.
    n_jobs, store, name, version, timeout, retries, progress
        As for `Model`; `name` is by default the program's. Runs are reused only while the arguments,
        templates, files, environment and patterns stay the same.

    Examples
    --------
    >>> import sys
    >>> square = Command([sys.executable, "-c", "print('area =', ({{side}}) ** 2)"], output="area")
    >>> square({"side": [2, 3]}).tolist()
    [4.0, 9.0]
    """

    _waits = _times_itself = True
    func: Program

    def __init__(
        self,
        args: Sequence[PathLike],
        *,
        templates: Sequence[PathLike] | Mapping[str, PathLike] = (),
        files: Sequence[PathLike] = (),
        stdin: str | None = None,
        env: Mapping[str, str] | None = None,
        output: Pattern | Sequence[Pattern] | Mapping[str, Pattern] | Callable[..., Any] | None = None,
        output_file: str | None = None,
        occurrence: str = "only",
        decimal: str = ".",
        outage: Pattern | None = "auto",
        workdir: PathLike | None = None,
        keep_folders: bool = False,
        n_jobs: int | None = None,
        store: PathLike | None = None,
        name: str | None = None,
        version: str = "",
        timeout: float | None = None,
        retries: int = 0,
        progress: bool | str = "auto",
    ) -> None:
        sources, inputs = [_existing("files", file) for file in _listed(files)], _read_templates(templates)
        check_choice("occurrence", occurrence, ("only", "first", "last", "all"))
        check_choice("decimal", decimal, (".", ","))
        if stdin is not None:
            check_choice("stdin", stdin, [*inputs, *(source.name for source in sources)])
        names = tuple(map(str, output)) if isinstance(output, Mapping) else ()
        patterns = list(output.values()) if isinstance(output, Mapping) else output
        variables = {str(variable): str(value) for variable, value in (env or {}).items()}
        program = Program(
            args=[Template(argument) for argument in _resolve_arguments(args, sources, inputs, variables)],
            templates=inputs,
            files=sources,
            stdin=stdin,
            env=variables,
            read=output if callable(output) else Reader(_compile(patterns), occurrence, decimal, names),
            output_file=None if output_file is None else _inside_folder("output_file", output_file),
            workdir=None if workdir is None else Path(workdir).expanduser().absolute(),
            keep_folders=check_choice("keep_folders", keep_folders, (True, False)),
            timeout=None if timeout is None else check_positive("timeout", timeout),
            outage=_outage_signs(outage),
            own_limits=tuple(own_limits().items()),
            ignored=tuple(
                Path(path).expanduser().resolve()
                for path in (store, workdir)
                if isinstance(path, str | os.PathLike)
            ),
        )
        self.args = [
            os.fspath(argument) if isinstance(argument, os.PathLike) else str(argument) for argument in args
        ]
        super().__init__(
            program,
            vectorized=False,
            by_name=True,
            n_jobs=n_jobs,
            store=store,
            name=name or Path(self.args[0]).name,
            version=version,
            timeout=timeout,
            retries=retries,
            progress=progress,
        )

    def seed_among(self, names: Sequence[str]) -> str | None:
        """A template's {{seed}} is the run's, unless an input has that name.

        :meta private:
        """
        return _SEED if _SEED in self._placeholders(names) and _SEED not in names else None

    def _names_taken(self, arguments: list[str]) -> list[str]:
        return [name for name in arguments if name in self._placeholders(arguments)] or arguments

    def _placeholders(self, arguments: Sequence[str]) -> set[str]:
        """An entry, as in {{load[3]}}, counts for its block."""
        templates = [*self.func.args, *self.func.templates.values()]
        found = {name for template in templates for name, _ in template.placeholders(arguments)}
        return found | {name.rpartition("[")[0] for name in found - set(arguments) if name.endswith("]")}

    def _caller(self, func: Any, names: Sequence[str], named: bool, kind: type[Caller] = Caller) -> Caller:
        caller = super()._caller(func, names, named, kind)
        return replace(caller, whole=caller.whole | {name for name in names if isinstance(name, SeedName)})

    def check_names(self, names: Sequence[str], named: bool) -> None:
        templates, names = [*self.func.args, *self.func.templates.values()], Names(names)
        names[:] = columns_by_argument(names)
        found = self._placeholders(names)
        unused = [name for name in names if name not in found]
        unknown = sorted(name for name in found - set(names) if name.isidentifier())
        complaints = []
        if unused:
            example = "{{" + unused[0] + "}}"
            complaints.append(f"The inputs {unused} are in no template or argument; write them as {example}.")
        if unknown:
            complaints.append(
                f"The placeholders {unknown} name no input of {list(names)}, and stay as they are."
            )
        if len(unused) == len(names) or (unused and unknown):
            raise ValueError(" ".join(complaints))
        if complaints:
            warnings.warn(complaints[0], stacklevel=3)
        for template in templates:
            template.fill(
                dict.fromkeys(names, 1.0) | {name: own[0] for name, own in Names(names).labels.items()}
            )

    def _doubts(self, caller: Caller, X: FloatArray, names: Sequence[str]) -> Iterator[str]:
        for template in self.func.templates.values():
            for name, style in sorted(template.placeholders(names)):
                numeric = name in names and name not in Names(names).labels
                if numeric and (doubt := misfit(name, style, X[:, list(names).index(name)])):
                    yield doubt

    def _definition(self) -> str:
        program, reader = self.func, self.func.read
        reading: tuple[Any, ...] | None = None
        if isinstance(reader, Reader):
            patterns = [(pattern.pattern, int(pattern.flags)) for pattern in reader.patterns]
            reading = (patterns, reader.occurrence, reader.decimal, *reader.names)
        templates = {name: template.text for name, template in program.templates.items()}
        files = {source.name: _contents(source, program) for source in program.files}
        return digest(self.args, templates, files, program.stdin, program.env, program.output_file, reading)

    def _watched(self, func: Any) -> Any:
        return self.func.read

    def _source(self, func: Any) -> str:
        """Fingerprint the reading function, and the scripts and programs that the arguments give by path."""
        paths = [argument.text for argument in self.func.args if os.path.isabs(argument.text)]
        reading = "" if isinstance(self.func.read, Reader) else fingerprint(self.func.read)
        scripts = [_contents(Path(path), self.func) for path in paths if os.path.isfile(path)]
        parts = {} if isinstance(self.func.read, Reader) else dict(self._watch(func).settings())
        for text in (argument.text for argument in self.func.args):
            # Any argument may be the program that a launcher starts.
            found = find_program(text, self.func.env) if _may_name_a_program(text, self.func) else None
            if found and os.path.isfile(found) and os.access(found, os.R_OK):
                parts[f"the program {Path(text).name}"] = digest(_contents(Path(found), self.func))[:12]
            elif os.path.isabs(text) and os.path.isdir(text) and _is_small(Path(text), self.func):
                parts[f"the folder {Path(text).name}"] = digest(_contents(Path(text), self.func))[:12]
        return with_parts(f"command:{digest(reading, scripts)}", parts)


def _may_name_a_program(text: str, program: Program) -> bool:
    """Whether this is a bare name, or a path whose ending is left out, of nothing in the run's folder."""
    if os.path.isabs(text):
        return not os.path.exists(text)
    on_path_first = os.name != "nt"
    in_folder = _in_runs_folder(text, program.files, program.templates, program.env)
    return bool(_WORD.fullmatch(text)) and (on_path_first or not in_folder)


def _in_runs_folder(
    name: str, files: Sequence[Path], templates: Collection[str], env: Mapping[str, str]
) -> bool:
    """Whether a relative path leads to one of `templates`, or to or into one of `files`."""
    copies = {Path(source.name) for source in files}
    return any(
        path in map(Path, templates) or not copies.isdisjoint([path, *path.parents])
        for path in map(Path, [name, *spellings(name, env)])
    )


def _is_small(folder: Path, program: Program) -> bool:
    """Whether a folder can be read whole at each batch, and is not where the runs are made."""
    runs = program.workdir or Path(tempfile.gettempdir())
    paths = list(itertools.islice(folder.rglob("*"), _MOST_FILES))
    if len(paths) == _MOST_FILES or runs.resolve().is_relative_to(folder.resolve()):
        return False
    plain = all(
        os.access(path, os.R_OK) and (path.is_file() or (path.is_dir() and not path.is_symlink()))
        for path in paths
    )
    return plain and sum(path.stat().st_size for path in paths) < _MOST_BYTES


def _outage_signs(outage: Any) -> re.Pattern[str] | None:
    if outage is None or outage == "auto":
        return outage and KNOWN_SIGNS
    try:
        return re.compile(f"{re.compile(outage).pattern}|{KNOWN_SIGNS.pattern}", re.IGNORECASE)
    except (re.error, TypeError) as error:
        raise ValueError(f"outage must be 'auto', None or a regular expression; got {outage!r}.") from error


def _contents(path: Path, program: Program) -> object:
    if path.is_dir():
        entries = (entry for entry in path.iterdir() if entry.name != "__pycache__")
        return {entry.name: _contents(entry, program) for entry in entries if not program.ignores(entry)}
    status = path.stat()
    return _hash_file(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(maxsize=4096)
def _hash_file(path: Path, *stamp: int) -> str:
    """Hash a file once for each state of it, since meshes and executables are large."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _listed(items: Any) -> list[Any]:
    return [items] if isinstance(items, str | os.PathLike | re.Pattern) else list(items)


def _existing(argument: str, path: PathLike) -> Path:
    if not os.path.exists(path):
        raise FileNotFoundError(f"{argument} must name files that exist, got {os.fspath(path)!r:.200}.")
    return Path(os.path.abspath(path))


def _inside_folder(argument: str, name: PathLike) -> str:
    path = Path(name)
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise ValueError(
            f"{argument} must be relative to the run's own folder, or runs would share it; got {str(name)!r}."
        )
    return path.as_posix()


def _resolve_arguments(
    args: Any, files: Sequence[Path], templates: Collection[str], env: Mapping[str, str]
) -> list[str]:
    """Return the arguments as they must read from inside a run's folder."""
    if isinstance(args, str | bytes | os.PathLike) or not len(args):
        raise TypeError(
            f"args must be a list such as ['solver', 'input.txt'], as no shell is used; got {args!r}."
        )
    resolved = [os.path.abspath(item) if isinstance(item, os.PathLike) else str(item) for item in args]
    if os.path.dirname(resolved[0]) and not _in_runs_folder(resolved[0], files, templates, env):
        resolved[0] = os.path.abspath(resolved[0])
    return resolved


def _read_templates(templates: Any) -> dict[str, Template]:
    if not isinstance(templates, Mapping):
        paths = [Path(path) for path in _listed(templates)]
        templates = {path.name: path for path in paths}
        if len(templates) < len(paths):
            raise ValueError(f"templates has files of the same name, {list(map(str, paths))}: pass a dict.")
    return {
        _inside_folder("A template's name", name): Template(source)
        if isinstance(source, str)
        else Template.of_bytes(_existing("templates", source).read_bytes())
        for name, source in templates.items()
    }


def _compile(output: Any) -> list[re.Pattern[str]]:
    try:
        patterns = [] if output is None else _listed(output)
        return [item if isinstance(item, re.Pattern) else re.compile(item, re.MULTILINE) for item in patterns]
    except (re.error, TypeError) as error:
        raise ValueError(
            f"output must be a regular expression, a list of them or a function; got {output!r} ({error})."
        ) from None
