"""The answer to "is there ice?", from images or from intensities."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dials_gmodel.arrays import nearest
from dials_gmodel.ice_rings import IceRing, strong_spacings

SHIFT_WORTH_REPORTING = 0.006  # beyond the ordinary spread of ice
HEXAGONAL_SIGMAS = 5.0  # on the rings that cubic ice lacks
SEVERITIES = {"severe": 0.6, "moderate": 0.2, "slight": 0.0}  # the least harm for each word
HARM_OF_SPOTS, HARM_OF_A_CUT, HARM_OF_HEIGHT = 0.4, 0.5, 0.5  # conventions, to sort many files by
HARM_OF_SCATTER = 0.15


@dataclasses.dataclass(frozen=True)
class Finding:
    """One ring, or one range in which a ring was sought."""

    d_max: float
    d_min: float
    score: float  # in sigmas
    flagged: bool
    # "ice"; "other" for a ring that is not ice; "cut" for a missing shell; "deficit" where too
    # much was subtracted; "scatter" where equivalents disagree.
    kind: str = "ice"
    details: dict[str, float] = dataclasses.field(default_factory=dict)

    def overlaps(self, other: Any) -> bool:
        """Tell whether this shares any resolution with another range."""
        return self.d_min < other.d_max and other.d_min < self.d_max


class IceSpot(NamedTuple):
    """A reflection that a spot of ice has made far too strong."""

    hkl: tuple[int, ...]
    d: float
    strength: float  # over the mean intensity at that resolution


@dataclasses.dataclass(frozen=True)
class Verdict:
    """What was found in one data set."""

    ice: bool
    findings: tuple[Finding, ...]
    form: str | None = None  # "hexagonal" or "cubic", where the data allow
    shift: float = 0.0  # by which the spacings of the rings exceed those of ice, as a fraction
    cannot_tell: str | None = None  # the reason, if the data do not reach any ring
    from_images: bool = False
    spots: tuple[IceSpot, ...] = ()
    by_gmodel: bool = False
    ice_share: float | None = None  # of the spots that the spot finder found
    weakest_ring: float | None = None  # the least bias of ice that the intensities would show

    def of_kind(self, kind: str) -> list[Finding]:
        """Return the flagged findings of one kind."""
        return [finding for finding in self.findings if finding.flagged and finding.kind == kind]

    @property
    def rings(self) -> list[Finding]:
        """The rings that were found, of ice or not."""
        return self.of_kind("ice") + self.of_kind("other")

    @property
    def headline(self) -> str:
        """The verdict in one sentence."""
        if self.cannot_tell:
            return f"Cannot tell: {self.cannot_tell}."
        if lacking := self.of_kind("deficit"):
            return f"Too much was subtracted on the ice rings, at {_listed(lacking)}."
        if self.of_kind("scatter") and not self.of_kind("ice") and not self.spots:
            return f"Ice found in the spread of equivalents, at {_listed(self.of_kind('scatter'))}."
        if self.spots and not self.of_kind("ice"):
            return f"Ice spots found: {_spots_at(self.spots)}."
        if self.ice:
            form = {"hexagonal": " (hexagonal)", "cubic": " (like cubic ice)"}.get(
                self.form or "", ""
            )
            return f"Ice found{form}, at {_listed(self.of_kind('ice'))}."
        if self.of_kind("cut"):
            how = "partly emptied" if all(map(_is_thinned, self.of_kind("cut"))) else "cut out"
            return f"No ice is left in the data, but shells were {how}."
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
        if self.weakest_ring and not (self.ice or self.cannot_tell or self.of_kind("cut")):
            remarks.append(
                f"A ring that added {self.weakest_ring:.0%} to the mean would have shown."
            )
        if self.spots and self.of_kind("ice"):
            remarks.append(f"There are ice spots too: {_spots_at(self.spots)}.")
        if (scatter := self.of_kind("scatter")) and "spread of" not in self.headline:
            remarks.append(f"Equivalents agree worse on the rings at {_listed(scatter)}.")
        if cut := [shell for shell in self.of_kind("cut") if not _is_thinned(shell)]:
            ranges = ", ".join(f"{shell.d_max:.2f}-{shell.d_min:.2f}" for shell in cut)
            remarks.append(f"Shells were cut out at {ranges} Å.")
        remarks += [
            f"{shell.d_max:.2f}-{shell.d_min:.2f} Å is {shell.details['completeness']:.0%} "
            f"complete, against {shell.details['completeness_nearby']:.0%} nearby."
            for shell in filter(_is_thinned, self.of_kind("cut"))
        ]
        if other := self.of_kind("other"):
            remarks.append(
                f"Rings that are not ice lie at {_listed(other)}. Salt, the mount or the plate "
                "may be diffracting."
            )
        return remarks

    @property
    def harm(self) -> float:
        """How much it matters, on the scale of a ring's bias over the mean intensity."""
        if self.ice_share is not None:
            return self.ice_share
        harms = [0.0, *[HARM_OF_SPOTS] * bool(self.spots)]
        for found in (finding for finding in self.findings if finding.flagged):
            if found.kind == "cut":
                harms.append(HARM_OF_A_CUT * (1 - found.details.get("completeness", 0.0)))
            elif found.kind == "scatter":
                harms.append(HARM_OF_SCATTER)
            else:
                bias = found.details.get("bias", HARM_OF_HEIGHT * found.details.get("height", 0.0))
                # The median, whose change is the bias, is ln 2 of the mean.
                harms.append(max(-bias / math.log(2) if found.kind == "deficit" else bias, 0.01))
        return max(harms)

    @property
    def severity(self) -> str:
        """The harm as a word: none, slight, moderate or severe."""
        return next((word for word, least in SEVERITIES.items() if self.harm > least), "none")

    @property
    def consequence(self) -> str | None:
        """The harm as a sentence, if there is any."""
        if not self.harm:
            return None
        if self.ice_share is not None:
            return f"About {self.ice_share:.0%} of all spots are ice."
        rings = [f.details for f in self.rings]
        if self.from_images:
            worst = max(rings, key=lambda ring: ring["height"])
            effect = f"the ring at {worst['d']:.2f} Å adds {worst['height']:.0%} to the background"
        elif lacking := self.of_kind("deficit"):
            worst = min((found.details for found in lacking), key=lambda ring: ring["bias"])
            lost = -worst["bias"] / math.log(2)
            effect = f"intensities at {worst['d']:.2f} Å are down by about {lost:.0%}"
        elif (
            rings
            and max((worst := max(rings, key=lambda ring: ring["bias"]))["bias"], 0.01) >= self.harm
        ):
            effect = f"intensities at {worst['d']:.2f} Å are up by {worst['bias']:.0%} of the mean"
        elif self.spots:
            effect = "so few reflections, but so strong, can ripple a map and mislead refinement"
        elif self.of_kind("scatter"):
            effect = "spots of ice spoil single observations"
        else:
            effect = "missing shells lower the completeness and can ripple a map"
        start = "With a flat background the harm would be" if self.from_images else "The harm is"
        return f"{start} {self.severity}: {effect}."

    @property
    def advice(self) -> str:
        """What to do next."""
        if self.cannot_tell:
            return "Run dials.ice_report on the images, or on more data or to higher resolution."
        if self.ice_share:
            return (
                "If indexing fails, find spots again with the file from output.phil=FILE. "
                "Integrate with background.algorithm=gmodel."
            )
        if self.of_kind("deficit"):
            return (
                "Integrate again, with gmodel.decontaminate=False if gmodel made these data. "
                "dials_gmodel.compare says which background is better."
            )
        if self.by_gmodel and (self.ice or self.of_kind("other")):
            return "gmodel made these data. Read its self-check, and run dials_gmodel.compare."
        if self.by_gmodel and self.of_kind("cut"):
            return "gmodel made these data, so scale them again with those shells kept."
        if self.of_kind("cut"):
            return "Integrate again with background.algorithm=gmodel, and keep those shells."
        if self.spots and self.harm <= HARM_OF_SPOTS:
            return "Drop them with output.mtz=FILE, or integrate with background.algorithm=gmodel."
        if self.severity == "slight" and not self.from_images:
            return "The data can be used as they are; background.algorithm=gmodel would help a bit."
        if self.ice or self.of_kind("other"):
            again = "" if self.from_images else " again"
            return f"Integrate{again} with background.algorithm=gmodel, and compare the results."
        return "Nothing needs doing about ice."


def _is_thinned(shell: Finding) -> bool:
    return "completeness_nearby" in shell.details


def _spots_at(spots: Sequence[IceSpot]) -> str:
    d = np.array([spot.d for spot in spots])
    first = np.unique(nearest(1 / d, strong_spacings(0))[0], return_index=True)[1]
    places = ", ".join(f"{x:.2f}" for x in d[first])
    most = spots[0].strength
    return f"{len(spots)} reflection(s) at {places} Å, up to {most:.0f} times the mean intensity"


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
