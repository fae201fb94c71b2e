"""A study as HTML: a whole page for a reviewer, or its answers alone for a notebook."""

import base64
import datetime
import io
import platform
import shlex
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib import metadata
from typing import Any

import numpy as np

from uqlearn import plot
from uqlearn._support.blocks import Entry, columns_by_argument
from uqlearn.core import Estimate, ProbabilityEstimate, flagged_part
from uqlearn.inputs import Inputs, describe
from uqlearn.lifetime import LifetimeEstimate
from uqlearn.models import Command
from uqlearn.propagation import MomentsEstimate, QuantileEstimate, QuantilesEstimate
from uqlearn.sensitivity import Analyser, SobolIndices, report_of
from uqlearn.stochastic import ProbabilityCurve
from uqlearn.study._answers import Answer, ExceedanceEstimate
from uqlearn.study._bounds import ProbabilityBounds
from uqlearn.study._questions import event_in_words
from uqlearn.surrogates import SurrogateCheck

# The page shows so many runs, columns of them and panels of inputs at most. `to_json` has everything.
_MOST_RUNS, _MOST_COLUMNS, _MOST_PANELS, _PANELS_IN_A_ROW = 2000, 40, 12, 4
_CORRECTED = "The probability was corrected by importance sampling on the model itself"


def versions() -> dict[str, str]:
    import uqlearn

    others = {name: metadata.version(name) for name in ("numpy", "scipy", "scikit-learn")}
    return {"uqlearn": uqlearn.__version__, "Python": platform.python_version(), **others}


@cache
def _environment() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("uqlearn.study", "templates")
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )


def render(study: Any, title: str, *, whole: bool, template: str = "report.html") -> str:
    """Fill a template. It escapes every value, so names and messages stay text."""
    problem, runs = study.problem, study.runs
    checks = [None, *(answer.check for answer in study.answers)]
    answers = [
        {
            "answer": answer,
            "verdict": _verdict(answer, study.confidence),
            "basis": _basis(answer),
            "figures": _figures(answer, answer.check is not last) if whole else [],
        }
        for answer, last in zip(study.answers, checks, strict=False)
    ]
    fields = {"title": title, "answers": answers, "study": study, "n_runs": len(runs)}
    if not whole:
        return str(_environment().get_template("notebook.html").render(fields))
    shown = runs.iloc[:_MOST_RUNS, _columns_shown(problem.of_model.inputs.dim, runs.shape[1])]
    shown = shown if runs.iloc[:, -1].notna().any() else shown.iloc[:, :-1]
    return str(
        _environment()
        .get_template(template)
        .render(
            fields,
            failure=event_in_words(problem) if problem.has_threshold else None,
            inputs=_input_rows(problem.inputs),
            dependence=_dependence(problem.inputs),
            inputs_figure=_inputs_figure(problem.inputs),
            run_columns=list(shown.columns),
            run_rows=[
                list(map(_cell, row)) for row in shown.astype(object).where(shown.notna(), "").to_numpy()
            ],
            is_cut=len(runs) > _MOST_RUNS or runs.shape[1] - shown.shape[1] > 1,
            n_crashed=int(runs.iloc[:, -1].notna().sum()),
            left_out=problem.inputs.report.left_out if problem.inputs.report else {},
            command=shlex.join(problem.model.args) if isinstance(problem.model, Command) else None,
            versions=versions(),
            seed=study.random_state
            if isinstance(study.random_state, int | np.integer)
            else "none that can be repeated",
            date=datetime.date.today().isoformat(),
        )
    )


def _columns_shown(n_inputs: int, n_columns: int) -> list[int]:
    """Return the first inputs, outputs from end to end, and the last column, which has the errors."""
    n_outputs = n_columns - n_inputs - 1
    n_first = min(n_inputs, max(_MOST_COLUMNS - n_outputs, _MOST_COLUMNS // 2))
    outputs = np.linspace(n_inputs, n_columns - 2, min(n_outputs, _MOST_COLUMNS - n_first))
    return [*range(n_first), *outputs.round().astype(int).tolist(), n_columns - 1]


def _cell(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float) else str(value)[:200]


def _verdict(answer: Answer, confidence: float) -> str:
    result = answer.result
    if isinstance(result, Estimate) and (some := flagged_part(result)):
        return f"Do not rely on {some}, which the warnings are about. The checks passed on the others."
    if answer.warnings:
        return "Do not rely on this answer, or on its interval."
    if isinstance(result, Estimate) and np.isnan(result.interval).all():
        return "The method's checks passed. It gives no interval."
    words = f"The method's checks passed. Its {100 * confidence:g}% intervals include the surrogate's error."
    if isinstance(result, Analyser):
        return " ".join(filter(None, [words, report_of(result).exceptions(), _fixable(result)]))
    if not isinstance(result, ProbabilityEstimate) or not result.value:
        return words
    odds = f"About 1 in {float(f'{1 / result.value:.2g}'):,.0f}. " if result.value < 0.1 else ""
    if (ends := result.input_interval) and ends[1] - ends[0] > result.interval[1] - result.interval[0]:
        words += " The doubt about the inputs is the larger, so more measurements would help most."
    return odds + words


def _fixable(analyser: Analyser) -> str:
    """Name the inputs that can be fixed all together, and the error that this makes."""
    if not isinstance(analyser, SobolIndices) or analyser.target != "output":
        return ""
    if (idle := analyser.fixable().query("fixable")).empty:
        return ""
    names = ", ".join([*idle.index[:_MOST_PANELS], *["..."] * (len(idle) > _MOST_PANELS)])
    return f"Fixing {names} would lose at most {idle['error_high'].iloc[-1]:.2%} of the variance."


def _basis(answer: Answer) -> str:
    """Say what the answer rests on: the surrogate and its check, or the runs that corrected it."""
    result, check = answer.result, answer.check
    if check is None:
        return ""
    if isinstance(result, ExceedanceEstimate):
        return " ".join(
            f"At {threshold:g}: {_checked(notes['check_passed'], notes['surrogate'])}"
            + f" {_CORRECTED}." * notes["corrected"]
            for threshold, each in zip(result.thresholds, result.estimates, strict=True)
            if "corrected" in (notes := each.diagnostics)
        )
    if isinstance(result, ProbabilityBounds):
        return " ".join(
            f"At the {side} end: {_checked(notes['check_passed'], notes['surrogate'])}"
            for side, notes in (("low", result.low.diagnostics), ("high", result.high.diagnostics))
        )
    name = result.diagnostics.get("surrogate") if isinstance(result, Estimate) else None
    if not answer.corrected:
        return f"{_checked(check.passed, name)} {check.reason}"
    if isinstance(result, ProbabilityEstimate):
        return f"{_checked(check.passed, name)} {_CORRECTED}, and so does not need that check."
    return f"{_checked(check.passed, name)} {_CORRECTED}, but these figures still come from the surrogate."


def _checked(passed: bool, name: str | None) -> str:
    subject = f"The surrogate ({name})" if name else "The surrogate"
    return f"{subject} {'passed' if passed else 'did not pass'} its check."


def _input_rows(inputs: Inputs) -> list[list[str]]:
    fits, rows = inputs.report.marginals if inputs.report else {}, []
    for argument, columns in columns_by_argument(inputs.names).items():
        if isinstance((variable := inputs.variables[columns[0]]).name, Entry):
            rows.append([argument, describe(inputs[argument]), "", "", "Given"])
            continue
        moments = ["", ""] if variable.labels else [f"{variable.mean:.5g}", f"{variable.std:.4g}"]
        fit = fits.get(variable.name)
        source = f"Fitted to {len(fit.values)} values: {fit.reason}" if fit else "Given"
        name = f"{variable.name} ({fit.unit})" if fit and fit.unit else variable.name
        given = describe(variable.given) if variable.constant is None or variable.labels else "constant"
        rows.append([name, given, *moments, source])
    return rows


def _dependence(inputs: Inputs) -> str:
    groups = [", ".join(inputs.random_variables[k].name for k in block) for block in inputs.dependent_blocks]
    return (
        f"These inputs depend on one another: {'; '.join(groups)}. {inputs.copula!r:.600}"
        if groups
        else "The inputs are taken as independent."
    )


def _picture(draw: Callable[[Any], object], size: tuple[float, float]) -> str:
    """Return a figure as a PNG in a data address. It is drawn apart from pyplot, so no window opens."""
    from matplotlib.figure import Figure

    figure, buffer = Figure(figsize=size, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        draw(figure)
        figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _inputs_figure(inputs: Inputs) -> str:
    random = [variable.name for variable in inputs.random_variables]
    names = [random[columns[0]] for columns in columns_by_argument(random).values()][:_MOST_PANELS]
    n_rows = -(-len(names) // _PANELS_IN_A_ROW)
    n_columns = -(-len(names) // n_rows)

    def draw(figure: Any) -> None:
        axes = [figure.add_subplot(n_rows, n_columns, place + 1) for place in range(len(names))]
        plot.marginals(inputs, names=names, ax=np.array(axes))

    return _picture(draw, (2.8 * n_columns, 2.3 * n_rows))


def _figures(answer: Answer, has_new_check: bool) -> list[tuple[str, str]]:
    """Return each figure's description and picture."""
    result, check, drawings = answer.result, answer.check, answer.drawings()
    if isinstance(result, Analyser):
        drawings["The indices with their intervals"] = partial(plot.indices, result)
        report = report_of(result)
        if report.placed.curves and len(report.placed.axes) < 2:
            drawings["The indices along the output"] = partial(plot.indices_over_time, result)
        for name, *_ in answer.tables()[0][2][:2] if len(report.placed.axes) == 2 else ():
            drawings[f"The index of {name} over the map"] = partial(plot.index_map, result, name)
    is_banded = isinstance(result, MomentsEstimate | QuantileEstimate | QuantilesEstimate)
    if is_banded and result.layout.curves and len(result.layout.axes) < 2:
        drawings["The output's bands"] = partial(plot.bands, result)
    if isinstance(result, ExceedanceEstimate):
        drawings["The probability at each threshold"] = partial(_draw_exceedance, result)
    if isinstance(result, ProbabilityCurve):
        drawings[f"The probability at each {result.name}"] = partial(plot.probability_curve, result)
    if isinstance(result, LifetimeEstimate):
        drawings["The probability of having failed by each time"] = partial(plot.lifetime, result)
    if has_new_check and check is not None and not np.isin([check.y, check.y_predicted], (0, 1)).all():
        drawings["The surrogate's predictions of runs that it had not seen"] = partial(_draw_check, check)
    return [(text, _picture(partial(_on_one_axes, draw), (5.2, 3.7))) for text, draw in drawings.items()]


def _draw_check(check: SurrogateCheck, ax: Any) -> None:
    """Of several outputs, draw the one whose runs lie nearest its threshold, or else that varies most."""
    y = np.reshape(check.y, (len(check.y), -1))
    scores = y.std(axis=0)
    if check.threshold is not None and not isinstance(check.threshold, tuple):
        gaps = np.median(np.abs(y - np.array(check.threshold, dtype=float)), axis=0)
        scores = np.nan_to_num(scores / (gaps + scores + 1e-300))
    plot.cross_validation(check, output=(column := int(scores.argmax())), ax=ax)
    if len(scores) > 1:
        ax.set_xlabel(f"true value of output {column + 1} of {len(scores)}")


def _on_one_axes(draw: Callable[..., object], figure: Any) -> None:
    draw(ax=figure.add_subplot())


def _draw_exceedance(result: ExceedanceEstimate, ax: Any) -> None:
    order = np.argsort(result.thresholds)
    ax.plot(result.thresholds[order], result.value[order], color="0.7", zorder=0)
    for threshold, each in zip(result.thresholds, result.estimates, strict=True):
        colour = "#0072B2" if each.reliable else "#D55E00"
        ax.vlines(threshold, *each.interval, color=colour)
        ax.plot(threshold, each.value, "o" if each.reliable else "x", color=colour, markersize=5)
    ax.set(xlabel="threshold", ylabel="probability", yscale="log" if np.any(result.value > 0) else "linear")
    ax.set_title("Exceedance" + ("" if result.reliable else "; a cross is not reliable"), fontsize="medium")
