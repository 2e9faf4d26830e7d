"""A verification as one self-contained HTML page."""

import html
import platform
from collections.abc import Iterator
from importlib.metadata import version

from matplotlib.figure import Figure

from aoecheck.models.repeater.policy_table import PolicyTable
from aoecheck.models.repeater.scenario_file import scenario_text
from aoecheck.studies.distribution import Distribution
from aoecheck.studies.plots.figures import data_uri
from aoecheck.studies.plots.pictures import convergence_plot, distribution_plot, policy_plot
from aoecheck.verification.proofs.model_prover import ModelProver
from aoecheck.verification.proofs.prover import Prover, RepeaterProver
from aoecheck.verification.results import Verification

_PACKAGES = ("aoecheck", "stormpy", "pulp", "highspy", "networkx", "numpy", "scipy", "gmpy2")
_MEANINGS = {
    "verified": (
        "The bounds are proved and within the tolerance, and every answer given lies inside them."
    ),
    "refuted": "An answer or a check contradicts the proof, or the budgets cannot be met.",
    "inconclusive": "The bounds hold, but they did not close to within the tolerance.",
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; max-width: 56rem }
body { margin: 2rem auto; padding: 0 1rem }
h4 { font-size: 1.1rem; margin: 1.6rem 0 0.4rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: 0.2rem 1.2rem 0.2rem 0; border-bottom: 1px solid #e4e4e4; vertical-align: top }
td { overflow-wrap: anywhere } td:first-child { white-space: nowrap }
td:only-child { white-space: normal }
pre { background: #f5f5f5; padding: 0.8rem; white-space: pre-wrap; overflow-wrap: anywhere }
figure { margin: 1.5rem 0; break-inside: avoid } img { max-width: 100% }
figcaption, footer { color: #555 }
footer { margin-top: 2rem; font-size: 0.85rem }
.verdict { padding: 0.7rem 1rem; border-left: 0.4rem solid }
.verified { border-color: #009E73; background: #e9f7f2 }
.refuted { border-color: #D55E00; background: #fbeee6 }
.inconclusive { border-color: #E69F00; background: #fdf5e4 }
"""


def report_page(result: Verification, prover: Prover) -> str:
    if isinstance(prover, RepeaterProver):
        subject = scenario_text(prover.scenario)
    else:
        assert isinstance(prover, ModelProver)
        subject = "\n".join(
            f"{key}: {value}" for key, value in prover.model.identity.items() if value
        )
    figures = "".join(
        f'<figure><img src="{data_uri(figure)}" width="{figure.get_figwidth() * 96:.0f}" '
        f'alt="{caption}">'
        f"<figcaption>{caption}</figcaption></figure>"
        for figure, caption in _figures(result, prover)
    )
    versions = [f"Python {platform.python_version()}", *(f"{n} {version(n)}" for n in _PACKAGES)]
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>aoecheck: {result.verdict}</title><style>{_STYLE}</style></head><body>
<h1>Verification report</h1>
<p class="verdict {result.verdict}"><strong>{result.verdict.capitalize()}.</strong>
{_MEANINGS[result.verdict]} The relative tolerance is {result.tolerance:g}.</p>
<h4>{"Scenario" if result.scenario else "Model"}</h4><pre>{html.escape(subject)}</pre>
{result._repr_html_()}
{figures and "<h4>Plots</h4>" + figures}
<footer>Versions: {html.escape(", ".join(versions))}.</footer>
</body></html>
"""


def _figures(result: Verification, prover: Prover) -> Iterator[tuple[Figure, str]]:
    if (
        isinstance(prover, RepeaterProver)
        and isinstance(result.policy, PolicyTable)
        and not result.infinite
    ):
        proof = prover.value_of(result.policy)
        if prover.scenario.links == 2:
            yield (
                policy_plot(proof.policy, proof.top),
                "The optimal action, by link ages, visibility and AoE.",
            )
        distribution = Distribution(proof.policy, proof.occupation(), proof.top)
        caption = "The distribution of the AoE under that policy, with its quantiles."
        yield distribution_plot(distribution, distribution.quantiles()), caption
    if history := result.methods["rvi"].history:
        yield convergence_plot({"RVI": history}), "The convergence of relative value iteration."
