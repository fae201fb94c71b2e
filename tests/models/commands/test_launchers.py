"""How a program is found, and how its arguments reach it. On Windows the launchers are batch files."""

import json
import os
import shutil
from pathlib import Path

import pytest

import uqlearn as uq
from tests.models.helpers import launcher, script, windows_only
from uqlearn.models.commands._batch_files import command_line
from uqlearn.models.commands._outages import KNOWN_SIGNS, sign_of_outage
from uqlearn.models.commands._processes import describe_exit
from uqlearn.models.commands._templates import Template

AWKWARD = [
    "a b",
    "a&echo b>made",
    'a"&echo b>made&"',
    'say "it"',
    "a|b",
    "(a)<b>^c",
    "!OS!",
    "a,b;c=d",
    "C:\\a b\\",
    'a\\"b',
    "Stahl ä σ",
]


def solver(path, answer):
    return launcher(path, f"print({answer})")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["fesolve", "fesolve2025.1"])
def test_a_launcher_is_found_by_its_bare_name_and_by_its_path(name, tmp_path, monkeypatch):
    folder = solver(tmp_path / "Program Files (x86)" / name, 7).parent
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    for program in (name, folder / name, f"{folder.name}/{name}"):
        assert uq.Command([program, "{{x}}"])({"x": [1]}) == 7


@pytest.mark.parametrize("variable", ["PATH", pytest.param("Path", marks=windows_only)])
def test_the_path_in_env_comes_first_and_is_what_the_program_sees(variable, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(solver(tmp_path / "2024/fesolve", 2024).parent), prepend=os.pathsep)
    newer = launcher(tmp_path / "2025/fesolve", "import os; print(os.environ['PATH'].split(os.pathsep)[0])")
    env = {variable: f"{newer.parent}{os.pathsep}{os.environ['PATH']}"}
    model = uq.Command(["fesolve", "{{x}}"], env=env, output=lambda text: int(Path(text.strip()).name))
    assert model({"x": [1]}) == 2025


@pytest.mark.parametrize(("program", "copied"), [("./run", None), ("run", None), ("build/run", "build")])
def test_a_program_among_the_files_is_the_runs_own_copy(program, copied, tmp_path):
    path = solver(tmp_path / "build/run", 5)
    model = uq.Command([program, "{{x}}"], files=[copied or path])
    assert model({"x": [1]}) == 5


@pytest.mark.parametrize("program", ["./run", "run"])
def test_a_program_among_the_templates_is_filled_in(program):
    name, text = ("run.bat", "@echo {{x}}") if os.name == "nt" else ("run", "#!/bin/sh\necho {{x}}")
    assert uq.Command([program], templates={name: text})({"x": [2.5]}) == 2.5


def test_an_edited_launcher_on_the_path_is_pointed_out(tmp_path):
    path = solver(tmp_path / "bin/fesolve", 1)
    options = {"env": {"PATH": str(path.parent)}, "store": "runs.sqlite"}
    uq.Command(["fesolve", "{{x}}"], **options)({"x": [1]})
    path.write_text(path.read_text() + "\n\n")
    with pytest.warns(uq.StoreWarning, match="the program fesolve"):
        uq.Command(["fesolve", "{{x}}"], **options)({"x": [1]})


def test_labels_reach_a_launchers_solver_as_text(tmp_path):
    path = launcher(tmp_path / "R&D (new)/run", "import json, sys; print(json.dumps(sys.argv[1:]))")
    seen = []
    model = uq.Command(
        [path, "{{case}}", "job={{case}}", "", "-n", "{{x}}"],
        output=lambda text: seen.append(json.loads(text)) or 0,
        workdir="work",
        keep_folders=True,
    )
    model({"case": AWKWARD, "x": [-1.5e-9] * len(AWKWARD)})
    assert sorted(seen) == sorted([case, f"job={case}", "", "-n", "-1.5e-09"] for case in AWKWARD)
    assert not list(tmp_path.rglob("made"))


def test_a_launchers_exit_code_is_the_runs():
    model = uq.Command([launcher(Path("run").absolute(), "raise SystemExit(3)"), "{{x}}"], workdir="work")
    with pytest.raises(uq.ModelError, match="exit code 3"):
        model({"x": [1]})


def words(*arguments, program="C:\\run.bat", **values):
    return command_line(program, list(map(Template, arguments)), values)


def test_a_batch_file_gets_quotes_only_where_it_would_cut_or_obey_the_text():
    line = words("job=a", "{{x}}", "{{case}}", "a b", 'c"&d', x=1.5, case="p,q")
    assert line.partition(" /c ")[2] == '""C:\\run.bat" job=a 1.5 "p,q" "a b" "c""&d""'
    assert words("{{case}}", program="C:\\run.exe", case="5% & up") == ["C:\\run.exe", "5% & up"]


@pytest.mark.parametrize("case", ["%OS%", "5%", "a\nb", "a\rb", pytest.param("a" * 9000, id="long")])
@pytest.mark.parametrize("program", ["C:\\run.bat", "C:\\RUN.CMD"])
def test_what_no_quotes_protect_is_refused(program, case):
    with pytest.raises(uq.SetupError, match="templates"):
        words("{{case}}", program=program, case=case)


def test_an_input_is_no_command_to_a_shell_that_the_user_starts():
    shell = "C:\\Windows\\System32\\cmd.exe"
    assert words("/c", "a {{case}} > b", program=shell, case="x") == [shell, "/c", "a x > b"]
    with pytest.raises(uq.SetupError, match="'&'"):
        words("/c", "run.bat", "{{case}}", program=shell, case="x&y")


@windows_only
def test_a_refused_label_costs_no_finished_run_and_is_not_stored(tmp_path):
    model = uq.Command([solver(tmp_path / "run", 1), "{{case}}"], store="runs.sqlite")
    with pytest.raises(uq.SetupError, match="'%'"):
        model({"case": ["0 plain", "5% more"]})
    assert model.runs().case.tolist() == ["0 plain"]


@windows_only
def test_endings_are_tried_in_the_order_of_pathext_and_a_twin_for_linux_is_passed_by(tmp_path):
    Path("run").write_text("#!/bin/sh\necho 0")
    Path("run.bat").write_text("@echo 1")
    Path("run.cmd").write_text("@echo 2")
    for endings, answer in ((".BAT;.CMD", 1), (".VBS;.CMD;.BAT", 2)):
        assert uq.Command([tmp_path / "run", "{{x}}"], env={"PATHEXT": endings})({"x": [1]}) == answer


@windows_only
def test_a_program_in_the_current_folder_is_found():
    shutil.copy(os.environ["COMSPEC"], "solver.exe")
    assert uq.Command(["solver", "/c", "echo {{x}}"])({"x": [4]}) == 4


def test_a_launcher_whose_solver_is_missing_is_an_outage():
    name, text = ("run.bat", "@no-such-solver") if os.name == "nt" else ("run", "#!/bin/sh\nno-such-solver")
    model = uq.Command(["./run", "{{x}}"], templates={name: text}, store="runs.sqlite", workdir="work")
    with pytest.raises(uq.SetupError, match="any point"):
        model({"x": [1]})
    assert model.runs().empty


@pytest.mark.parametrize("code", [3221225781, -1073741515, 0xC0000139, 0xC000007B])
def test_a_program_that_windows_cannot_load_is_no_points_fault(code):
    assert "DLL" in sign_of_outage(code, [], KNOWN_SIGNS)


def test_a_fault_in_a_running_program_is_the_points_and_is_named():
    assert sign_of_outage(0xC0000005, [], KNOWN_SIGNS) is None
    assert describe_exit(0xC0000005) == "exit code 3221225477 (0xC0000005, access violation)"


@windows_only
def test_the_exit_code_of_a_missing_dll_stops_the_study():
    model = script("import os; os._exit(-1073741515)", "{{x}}", store="runs.sqlite", workdir="work")
    with pytest.raises(uq.SetupError, match="a DLL that it needs was not found"):
        model({"x": [1]})
    assert model.runs().empty
