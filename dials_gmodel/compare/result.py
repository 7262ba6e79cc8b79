"""The result of dials_gmodel.compare, as text, as JSON and as plots."""

from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.compare.decision import Decision
from dials_gmodel.compare.merging import MEASURES, Figure, Unique
from dials_gmodel.ice.dataset import Dataset
from dials_gmodel.ice.in_intensities import threshold
from dials_gmodel.ice.verdict import Verdict
from dials_gmodel.report.pages.ice_plots import new_axes, resolution_axis
from dials_gmodel.report.pages.page import render
from dials_gmodel.report.pages.subject import Subject
from dials_gmodel.report.pictures import as_png
from dials_gmodel.report.text import aligned

PLACES = {"on_rings": "On the rings", "beside": "Beside the rings", "overall": "All reflections"}
LABELS = {
    "cc_half": "CC½",
    "r_meas": "R_meas",
    "cc_anomalous": "CC anomalous",
    "mean_over_trend": "Mean I over the trend",
    "outliers": "Outliers rejected",
    "noise": "Noise, from half sets",
    "unevenness": "Unevenness of shells",
    "r_work": "R_work",
    "r_free": "R_free",
    "r": "R",
}
TERMS = {
    "completeness": "the fraction of the possible reflections that were measured.",
    "cc_half": "the correlation of two half sets, over their trend. Higher is better.",
    "r_meas": "how far equivalent observations differ. Lower is better.",
    "cc_anomalous": "the correlation of the Bijvoet differences of two half sets.",
    "mean_over_trend": "1 without ice. Ice raises it, and taking away too much lowers it.",
    "outliers": "the fraction of the observations that dials.scale threw out.",
    "noise": "half the difference between two half sets, over the trend. Lower is better.",
    "unevenness": "how far thin shells stray from their neighbours beyond chance. Lower is better.",
    "r_work": "against the model, for the reflections outside the free set.",
    "r_free": "against the model, for the reference's free set; or for a new one, after the model "
    "was shaken and refined. Lower is better.",
    "r": "against the model, for all reflections. No free set was given, so this is not "
    "cross-validated: it favours the data that the model was refined against, and does not decide.",
}
COLOURS = {"stock": "#d95f02", "cut": "#7b3fa0", "gmodel": "#14406b"}
PER_POINT = 80  # reflections, whose mean is known to 11%


class Comparison(NamedTuple):
    """All is by way of processing, and where there are two levels, first by place."""

    decision: Decision
    mtz: str  # the one to use
    ways: dict[str, str]  # their labels
    figures: dict[str, dict[str, Figure | None]]
    completeness: dict[str, dict[str, float]]
    lost_by_the_cut: int  # unique reflections
    sets: dict[str, Unique]
    data: dict[str, Dataset]
    verdicts: dict[str, Verdict]

    def table(self, place: str) -> list[list[str]]:
        """Return a row of headings, then a row for each measure."""
        rows = [[PLACES[place], *self.ways.values(), "gmodel − stock", "Reflections"]]
        if fractions := self.completeness.get(place):
            change = f"{fractions['gmodel'] - fractions['stock']:+.1%}"
            rows.append(
                ["Completeness", *(f"{fractions[way]:.1%}" for way in self.ways), change, ""]
            )
        for name, found in self.figures[place].items():
            if found:
                values = (f"{found.values[w]:.4f}" if w in found.values else "-" for w in self.ways)
                change = f"{found.difference:+.4f} ± {found.uncertainty:.4f}"
                rows.append([LABELS[name], *values, change, str(found.reflections)])
        return rows

    def terms(self) -> list[str]:
        """Return a line on each term that the tables use."""
        used = {name for named in self.figures.values() for name in named if named[name]}
        labels = {"completeness": "Completeness"} | {k: v for k, v in LABELS.items() if k in used}
        return [f"{label}: {TERMS[name]}" for name, label in labels.items()]

    def ice_score(self, way: str) -> float:
        """Return the highest score of any ring in the ice report, in sigmas."""
        return max((f.score for f in self.verdicts[way].findings if f.kind != "cut"), default=0.0)

    def _ice_report(self, way: str) -> str:
        verdict = self.verdicts[way]
        score = self.ice_score(way)
        if score > threshold("in place") and not verdict.harm:
            return f"ice score {score:.1f}, but on a faint ring or in the last shell."
        return f"ice score {score:.1f}. {verdict.headline}"

    def remarks(self) -> list[str]:
        """Return the ice report on each way, and what the cut costs."""
        fraction = self.lost_by_the_cut / len(self.data["stock"].hkl)
        return [
            *(f"{label}: {self._ice_report(way)}" for way, label in self.ways.items()),
            f"The cut loses {self.lost_by_the_cut:,} unique reflections ({fraction:.0%}).",
        ]

    def lines(self) -> list[str]:
        """Return the tables and the remarks, for a log."""
        tables = (line for place in PLACES for line in [*aligned(self.table(place), 0), ""])
        return [*tables, *self.terms(), "", *self.remarks()]

    def json(self) -> dict[str, Any]:
        """Return the contents of `output.json`; docs/compare.md describes them."""
        figures = {
            place: {name: found and found._asdict() for name, found in named.items()}
            | {"completeness": self.completeness.get(place)}
            for place, named in self.figures.items()
        }
        ice = {
            way: {"ice": verdict.ice, "score": self.ice_score(way), "verdict": verdict.headline}
            for way, verdict in self.verdicts.items()
        }
        return {
            "version": 1,
            "better": self.decision.better,
            "verdict": self.decision.sentence,
            "mtz": self.mtz,
            "d_min": float(1 / self.data["stock"].inv_d.max()),
            "lost_by_the_cut": self.lost_by_the_cut,
            "ice": ice,
            **figures,
        }

    def plots(self) -> list[tuple[str, bytes]]:
        """Draw three measures against resolution."""
        subject = Subject("", "", self.verdicts["stock"], self.data["stock"])
        inv_d = self.data["stock"].inv_d
        drawn = []
        shells = np.array_split(np.argsort(inv_d), int(np.clip(inv_d.size // PER_POINT, 1, 300)))
        for name in ("mean_over_trend", "noise", "cc_half"):
            axes = new_axes()
            needs, of = MEASURES[name]
            for way in ("stock", "gmodel"):
                known = np.isfinite(np.atleast_2d(getattr(self.sets[way], needs))).all(axis=0)
                some = [rows[known[rows]] for rows in shells if known[rows].sum() > 5]
                x = [inv_d[rows].mean() ** 2 for rows in some]
                y = [of(self.sets[way], rows) for rows in some]
                axes.plot(x, y, color=COLOURS[way], lw=1.2, label=self.ways[way])
            axes.set_ylabel(LABELS[name])
            resolution_axis(axes, subject, float(inv_d.max()))
            drawn.append((LABELS[name], as_png(axes.figure)))
        return drawn


def render_comparison(result: Comparison) -> str:
    """Return the page of dials_gmodel.compare."""
    return render("comparison.html", title="Did gmodel help?", result=result, places=PLACES)
