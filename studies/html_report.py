"""A verification as one self-contained HTML page."""

import html
import platform
from importlib.metadata import version

from aoecheck.models.repeater.scenario_file import scenario_text
from aoecheck.studies.plots.figures import data_uri
from aoecheck.support.display import bounds_text, html_text, number_text
from aoecheck.verification.cross_check.method_results import MethodResult
from aoecheck.verification.proofs.model_prover import ModelProver
from aoecheck.verification.proofs.prover import Prover, RepeaterProver
from aoecheck.verification.results import Verification

_PACKAGES = ("aoecheck", "stormpy", "pulp", "highspy", "networkx", "numpy", "scipy", "gmpy2")
_METHODS = {"storm": "Storm", "lp": "The linear program", "rvi": "Value iteration"}
_CAPTIONS = {
    "policy": "What the optimal policy does.",
    "cutoffs": "How long the optimal policy keeps a pair.",
    "distribution": "The distribution of the AoE under the optimal policy, with its quantiles.",
    "delivery-time": "The time to the first delivery under the optimal policy, with its quantiles.",
    "convergence": "The convergence of relative value iteration.",
}
_MOST_POLICY_PICTURES = 2
_PIXELS_PER_INCH = 96
# On a narrow screen each row of a table becomes a block, with a line for each cell.
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff }
body { max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.7rem }
h4 { font-size: 1.1rem; margin: 1.6rem 0 0.4rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: 0.2rem 1.2rem 0.2rem 0; border-bottom: 1px solid #e4e4e4; vertical-align: top }
td:first-child:not(:only-child) { min-width: 3.5rem }
pre { background: #f5f5f5; padding: 0.8rem; white-space: pre-wrap; font-size: 0.85rem }
figure { margin: 1.5rem 0; break-inside: avoid }
img { max-width: 100% }
figcaption, footer { color: #555 }
footer { margin-top: 2rem; font-size: 0.85rem }
.verdict { padding: 0.1rem 1rem; border-left: 0.4rem solid }
.verdict ul { padding-left: 1.1rem }
.verified { border-color: #009E73; background: #e9f7f2 }
.refuted { border-color: #D55E00; background: #fbeee6 }
.inconclusive { border-color: #E69F00; background: #fdf5e4 }
@media screen and (max-width: 46rem) {
  body { margin-top: 1rem }
  table, tbody, tr { display: block }
  thead, td:empty { display: none }
  tr { padding: 0.4rem 0; border-bottom: 1px solid #e4e4e4 }
  td { display: flow-root; padding: 0; border: 0 }
  td:first-child:not(:only-child) { font-weight: 600 }
  td[data-label]:not(:first-child) { padding-left: 8.2rem }
  td[data-label]:not(:first-child)::before {
    content: attr(data-label); color: #555; float: left; width: 8rem; margin-left: -8.2rem
  }
}
"""


def report_page(result: Verification, prover: Prover) -> str:
    figures = "".join(_figure(result, name) for name in _chosen_pictures(result))
    packages = (f"{name} {version(name)}" for name in _PACKAGES)
    versions = ", ".join([f"Python {platform.python_version()}", *packages])
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>aoecheck: {result.verdict}</title><style>{_STYLE}</style></head><body>
<h1>Verification report</h1>
{_banner(result)}
<h4>{"Scenario" if result.scenario else "Model"}</h4><pre>{html_text(_subject(prover))}</pre>
{result._repr_html_()}
{"<h4>Plots</h4>" + figures if figures else ""}
<footer>Versions: {html.escape(versions)}.</footer>
</body></html>
"""


def _subject(prover: Prover) -> str:
    if isinstance(prover, RepeaterProver):
        schedule = prover.scenario.schedule
        return scenario_text(prover.scenario, schedule_path=str(schedule) if schedule else None)
    assert isinstance(prover, ModelProver)
    return "\n".join(f"{key}: {value}" for key, value in prover.model.identity.items() if value)


def _banner(result: Verification) -> str:
    answers = [
        f"{_METHODS.get(name, name)} {_standing(result, method)}."
        for name, method in result.methods.items()
    ]
    items = "".join(f"<li>{html_text(line)}</li>" for line in (*answers, *result.problems))
    warned = " Mind the warnings below." if result.warnings else ""
    return (
        f'<div class="verdict {result.verdict}"><p><strong>{result.verdict.capitalize()}</strong> '
        f"({html_text(result.basis)}). {html_text(_what_is_proved(result))}{warned}</p>"
        f"<ul>{items}</ul></div>"
    )


def _what_is_proved(result: Verification) -> str:
    if not result.feasible:
        return "No policy was found that keeps the budgets."
    if result.infinite:
        return f"The optimum is infinite: {result.reason}."
    bounds = bounds_text(result.lower, result.upper)
    if result.verdict == "refuted":
        return f"An answer or a check contradicts the bounds {bounds}."
    subject = "The optimum" if result.value is not None else "Each initial state's optimum"
    return (
        f"{subject} is proved to lie in {bounds}; the relative tolerance is {result.tolerance:g}."
    )


def _standing(result: Verification, method: MethodResult) -> str:
    """The methods round, and stop early, so one can agree from just outside the bounds."""
    if method.agrees is None:
        return "gave no answer, which is not agreement"
    verb = "agrees" if method.agrees else "DISAGREES"
    precision = f"its own precision is {method.precision or 0:.1e}"
    if method.value is None:
        return f"{verb}; {precision}"
    distance = max(result.lower - method.value, method.value - result.upper)
    where = f"{distance:.1e} outside the bounds" if distance > 0 else "inside the bounds"
    return f"{verb}: it gives {number_text(method.value)}, {where}, and {precision}"


def _chosen_pictures(result: Verification) -> list[str]:
    of_policy = [name for name in result.pictures if name != "convergence"]
    convergence = [name for name in result.pictures if name == "convergence"]
    return of_policy[:_MOST_POLICY_PICTURES] + convergence


def _figure(result: Verification, name: str) -> str:
    figure = result.plot(picture=name)
    caption = _CAPTIONS.get(name, "Under the optimal policy.")
    width = figure.get_figwidth() * _PIXELS_PER_INCH
    return (
        f'<figure><img src="{data_uri(figure)}" width="{width:.0f}" alt="{caption}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )
