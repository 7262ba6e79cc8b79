"""The answer to "is there ice?", from images or from intensities."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

from dials_gmodel.ice.table import IceRing

SHIFT_WORTH_REPORTING = 0.006  # lower remarks on the ordinary spread of ice; higher hides errors
HEXAGONAL_SIGMAS = 5.0  # lower names a form from noise; higher seldom names one


@dataclasses.dataclass(frozen=True)
class Finding:
    """One ring, or one range in which a ring was sought."""

    d_max: float
    d_min: float
    score: float  # in sigmas
    flagged: bool
    kind: str = "ice"  # "ice", "other" for a ring that is not ice, or "cut" for a missing shell
    details: dict[str, float] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Verdict:
    """What was found in one data set."""

    ice: bool
    findings: tuple[Finding, ...]
    form: str | None = None  # "hexagonal" or "cubic", where the data allow
    shift: float = 0.0  # by which the spacings of the rings exceed those of ice, as a share
    cannot_tell: str | None = None  # the reason, if the data do not reach any ring
    from_images: bool = False

    def of_kind(self, kind: str) -> list[Finding]:
        """Return the flagged findings of one kind."""
        return [finding for finding in self.findings if finding.flagged and finding.kind == kind]

    @property
    def headline(self) -> str:
        """The verdict in one sentence."""
        if self.cannot_tell:
            return f"Cannot tell: {self.cannot_tell}."
        if self.ice:
            form = {"hexagonal": " (hexagonal)", "cubic": " (like cubic ice)"}.get(
                self.form or "", ""
            )
            return f"Ice found{form}, at {_listed(self.of_kind('ice'))}."
        if self.of_kind("cut"):
            return "No ice is left in the data, but shells were cut out."
        return "No ice found."

    @property
    def remarks(self) -> list[str]:
        """Whatever else is worth saying."""
        remarks = []
        if self.ice and abs(self.shift) > SHIFT_WORTH_REPORTING:
            remarks.append(
                f"The rings are shifted: their spacings are {abs(self.shift):.1%} too "
                f"{'large' if self.shift > 0 else 'small'}. Check the wavelength and the distance."
            )
        if grainy := [f.details for f in self.findings if f.details.get("grain_pixels")]:
            lasting = f", and last {grainy[0]['grain_images']:.1f} image(s)" * bool(
                grainy[0]["grain_images"]
            )
            length = grainy[0]["grain_pixels"]
            remarks.append(f"The rings are grainy. Grains are {length:.1f} pixels long{lasting}.")
        if cut := self.of_kind("cut"):
            ranges = ", ".join(f"{shell.d_max:.2f}-{shell.d_min:.2f}" for shell in cut)
            remarks.append(f"Shells were cut out at {ranges} Å.")
        if other := self.of_kind("other"):
            remarks.append(
                f"Rings that are not ice lie at {_listed(other)}. Salt, the mount or the plate "
                "may be diffracting."
            )
        return remarks

    @property
    def advice(self) -> str:
        """What to do next."""
        if self.cannot_tell:
            return "Run dials.ice_report on the images, or on data to higher resolution."
        if self.of_kind("cut"):
            return "Integrate again with background.algorithm=gmodel, and keep those shells."
        if self.ice or self.of_kind("other"):
            again = "" if self.from_images else " again"
            return f"Integrate{again} with background.algorithm=gmodel, and compare the results."
        return "Nothing needs doing about ice."


def _listed(findings: Sequence[Finding]) -> str:
    return ", ".join(format(finding.details["d"], ".2f") for finding in findings) + " Å"


def ice_form(seen: Sequence[tuple[IceRing, float]], hexagonal_in_reach: bool) -> str | None:
    """Tell the form of the ice from the rings seen and their sigmas, if they allow it."""
    hexagonal = math.hypot(*(sigmas for ring, sigmas in seen if not ring.in_cubic))
    cubic = [sigmas for ring, sigmas in seen if ring.in_cubic]
    if hexagonal > max(HEXAGONAL_SIGMAS, 0.25 * math.hypot(*cubic)):
        return "hexagonal"
    clear = len(cubic) > 1 and math.hypot(*cubic) > 2 * HEXAGONAL_SIGMAS
    return "cubic" if clear and hexagonal_in_reach else None
