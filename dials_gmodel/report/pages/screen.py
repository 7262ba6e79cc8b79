"""Many data sets in one table, sorted by harm."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from dials_gmodel.errors import InputError
from dials_gmodel.report.pages.subject import Subject, report_json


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
                subjects += [subject.without_data() for subject in read(path)]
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
