"""Passing arguments to a .bat or .cmd file, which Windows runs through its shell whatever we ask."""

import re
from collections.abc import Mapping, Sequence
from pathlib import PureWindowsPath

from uqlearn.exceptions import SetupError
from uqlearn.models.commands._search import system_folder
from uqlearn.models.commands._templates import Template

# No quotes protect these: a line ends the command, and each `call` in a launcher expands %NAME% anew.
_UNQUOTABLE = re.compile(r"[%\r\n\0\x1a]")
_OPERATORS = re.compile(r'[&|<>^"]')
# What needs no quotes, so that a launcher sees job=beam or -np just as when it is typed.
_BARE = re.compile(r"[\w#$*+\-./:?@\\,;=]+")
# A batch file cuts its arguments at these as well as at spaces.
_SEPARATORS = re.compile(r"[,;=]")
_LONGEST_LINE = 8191
_REMEDY = "Write it into one of the templates, or pass it in env=."


def command_line(
    program: str, arguments: Sequence[Template], values: Mapping[str, float | str]
) -> str | list[str]:
    """Return what starts a program on Windows, with each argument arriving as the text that it is."""
    path = PureWindowsPath(program)
    if path.suffix.lower() in (".bat", ".cmd"):
        words = [_quoted(program, path), *(_word(argument, values, path) for argument in arguments)]
        # No AutoRun commands from the registry, no expansion of !NAME!, and only the outer quotes removed.
        line = f'"{system_folder() / "cmd.exe"}" /d /e:on /v:off /s /c "{" ".join(words)}"'
        if len(line) > _LONGEST_LINE:
            raise SetupError(
                f"The arguments of {path.name} make a line of {len(line):,} characters, and a batch file "
                f"takes {_LONGEST_LINE:,}. Write the inputs into one of the templates."
            )
        return line
    if path.name.lower() == "cmd.exe":
        _refuse_commands_in_inputs(arguments, values)
    return [program, *(argument.fill(values) for argument in arguments)]


def _word(argument: Template, values: Mapping[str, float | str], program: PureWindowsPath) -> str:
    text = argument.fill(values)
    whole = not any(map(_SEPARATORS.search, argument.insertions(values)))
    return text if whole and _BARE.fullmatch(text) else _quoted(text, program)


def _quoted(text: str, program: PureWindowsPath) -> str:
    if found := _UNQUOTABLE.search(text):
        remedy = "Move it to a path without." if text == str(program) else _REMEDY
        raise SetupError(
            f"{text!r:.200} cannot reach the batch file {program.name} as text, since cmd.exe would act on "
            f"its {found[0]!r}. {remedy}"
        )
    # A doubled quote keeps the shell within quotes. The solver's C library halves it, and the backslashes
    # before any quote.
    return '"' + re.sub(r'(\\+)(?="|\Z)', r"\1\1", text).replace('"', '""') + '"'


def _refuse_commands_in_inputs(arguments: Sequence[Template], values: Mapping[str, float | str]) -> None:
    """The line after `cmd /c` is the user's own, so we cannot know where quotes would belong."""
    for text in (text for argument in arguments for text in argument.insertions(values)):
        if found := _OPERATORS.search(text) or _UNQUOTABLE.search(text):
            raise SetupError(
                f"The input {text!r:.200} cannot pass through cmd.exe as text, since it would act on its "
                f"{found[0]!r}. Name the program or its .bat file in place of cmd /c, or use a template."
            )
