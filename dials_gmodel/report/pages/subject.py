"""One data set in a report, many in a table, and the report as JSON."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from dials_gmodel.arrays import FloatArray
from dials_gmodel.errors import InputError
from dials_gmodel.ice.comparison import Change
from dials_gmodel.ice.dataset import Dataset
from dials_gmodel.ice.in_images import judge_model
from dials_gmodel.ice.in_intensities import judge_intensities
from dials_gmodel.ice.in_spots import judge_spots
from dials_gmodel.ice.resolution import Limits
from dials_gmodel.ice.twinning import l_values
from dials_gmodel.ice.verdict import Verdict
from dials_gmodel.io.merged.same_crystal import same_crystal
from dials_gmodel.model.background import SweepModel
from dials_gmodel.report.pictures import Picture

JSON_VERSION = 1


class Screen(NamedTuple):
    """The data sets, worst first, and the files that could not be read."""

    subjects: list[Subject]  # without their data
    errors: dict[str, str]

    @classmethod
    def of(cls, paths: Iterable[str], read: Callable[[str], list[Subject]]) -> Screen:
        """Read each file. A bad one does not stop the rest."""
        subjects: list[Subject] = []
        errors = {}
        for path in paths:
            try:
                subjects += [dataclasses.replace(s, data=None, model=None) for s in read(path)]
            except InputError as error:
                errors[path] = str(error)
        if not subjects:
            raise InputError(
                f"None of the {len(errors)} files can be read. {next(iter(errors.values()))}"
            )
        return cls(sorted(subjects, key=lambda subject: -subject.verdict.harm), errors)

    @property
    def headline(self) -> str:
        """The whole screen in one sentence."""
        icy = sum(subject.verdict.ice for subject in self.subjects)
        unread = f" {len(self.errors)} file(s) could not be read." * bool(self.errors)
        return f"Ice found in {icy} of {len(self.subjects)} data sets.{unread}"

    def table(self) -> list[list[str]]:
        """Return a row of headings, then a row for each data set and each bad file."""
        rows = [["File", "Harm", "Severity", "Verdict"]]
        for subject in self.subjects:
            verdict = subject.verdict
            severity = "unknown" if verdict.cannot_tell and not verdict.harm else verdict.severity
            other = " Other rings." * bool(verdict.of_kind("other"))
            rows.append([subject.name, f"{verdict.harm:.2f}", severity, verdict.headline + other])
        return rows + [
            [path, "", "not read", error.splitlines()[0]] for path, error in self.errors.items()
        ]

    def json(self) -> dict[str, Any]:
        """Return the contents of `output.json`."""
        errors = [{"file": path, "error": error} for path, error in self.errors.items()]
        return report_json(self.subjects, None) | {"errors": errors}


@dataclasses.dataclass(frozen=True)
class Subject:
    """Reflections, or one sweep of images, with the verdict on them."""

    name: str
    summary: str
    verdict: Verdict
    data: Dataset | None = None
    mean_l: float | None = None
    reflections: int | None = None  # this and the next outlast `data` in a `Screen`
    skipped: int | None = None
    limits: Limits | None = None
    model: SweepModel | None = None
    pictures: Sequence[Picture] = ()  # of the detector, if more is known than the model
    spot_inv_d: FloatArray | None = None  # of the spots that the spot finder found

    @classmethod
    def of_reflections(cls, name: str, data: Dataset) -> Subject:
        """Analyse merged reflections."""
        summary = (
            f"{data.description}. {len(data.hkl):,} unique reflections to "
            f"{1 / data.inv_d.max():.2f} Å, from {data.observations:,} rows; {data.skipped:,} "
            "skipped for a missing or rejected value."
        )
        verdict = judge_intensities(data)
        pairs = l_values(data)
        mean_l = float(pairs.mean()) if pairs.size >= 100 else None
        limits = Limits.of(data, verdict)
        return cls(name, summary, verdict, data, mean_l, len(data.hkl), data.skipped, limits)

    @classmethod
    def of_spots(cls, name: str, inv_d: FloatArray, radius: float) -> Subject:
        """Analyse strong spots, given with their radius in 1/Å."""
        return cls(
            name, f"{inv_d.size:,} strong spots.", judge_spots(inv_d, radius), spot_inv_d=inv_d
        )

    @classmethod
    def of_model(cls, name: str, model: SweepModel) -> Subject:
        """Describe the rings in a background model."""
        count = len(model.origin.get("images", []))
        summary = f"The background of {count} image(s)." if count else "A model from stock DIALS."
        return cls(name, summary, judge_model(model), model=model)


def _verdict_json(subject: Subject) -> dict[str, Any]:
    verdict = subject.verdict

    def listed(kind: str) -> list[dict[str, Any]]:
        return [
            {
                "d_max": f.d_max,
                "d_min": f.d_min,
                "score": f.score,
                "flagged": f.flagged,
                **f.details,
            }
            for f in verdict.findings
            if f.kind == kind
        ]

    return {
        "file": subject.name,
        "ice": verdict.ice,
        "verdict": " ".join([verdict.headline, *verdict.remarks]),
        "cannot_tell": verdict.cannot_tell,
        "form": verdict.form,
        "shift": verdict.shift,
        "rings": listed("ice"),
        "other_rings": listed("other"),
        "cut_shells": listed("cut"),
        "deficit": bool(listed("deficit")),
        "deficit_rings": listed("deficit"),
        "scattered_rings": listed("scatter"),
        "ice_spots": [spot._asdict() for spot in verdict.spots],
        "harm": verdict.harm,
        "severity": verdict.severity,
        "check": subject.model.check if subject.model else None,
        "source": subject.summary,
        "reflections": subject.reflections,
        "skipped": subject.skipped,
        "mean_l": subject.mean_l,
        "advice": verdict.advice,
        "ice_share": verdict.ice_share,
        "weakest_ring": verdict.weakest_ring,
        "resolution_limit": subject.limits and subject.limits._asdict(),
    }


def comparable(first: Subject, second: Subject) -> bool:
    """Tell whether two subjects are one crystal's intensities, or models of the same images."""
    if first.data and second.data:
        return same_crystal(first.data, second.data)
    if first.model and second.model:
        ours, theirs = (model.origin.get("images") for model in (first.model, second.model))
        return not (ours and theirs) or any(image in theirs for image in ours)
    return False


def advice_lines(subjects: Sequence[Subject], compared: bool) -> list[str]:
    """Return what to do next: with the "after" of a comparison, or else with each subject."""
    if compared or len(subjects) == 1:
        return [f"Next: {subjects[-1].verdict.advice}"]
    return [f"Next, for {subject.name}: {subject.verdict.advice}" for subject in subjects]


def leading(subjects: Sequence[Subject], compared: bool) -> Subject:
    """Return the subject that speaks for the report: the "after", or else an icy sweep."""
    return subjects[-1] if compared else max(subjects, key=lambda subject: subject.verdict.ice)


def report_json(subjects: Sequence[Subject], changes: list[Change] | None) -> dict[str, Any]:
    """Return the contents of `output.json`; docs/ice-report.md describes them."""
    return {
        "version": JSON_VERSION,
        **_verdict_json(leading(subjects, changes is not None)),
        "datasets": [_verdict_json(subject) for subject in subjects],
        "comparison": None if changes is None else [change._asdict() for change in changes],
    }
