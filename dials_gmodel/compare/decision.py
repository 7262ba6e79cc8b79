"""Decide whether gmodel or stock gave the better data."""

from typing import NamedTuple

from dials_gmodel.compare.merging import Figure

SIGMAS = 3.0  # for each of three measures: about one false verdict in a hundred
# Each measure, in the order in which they decide; the least difference that matters, as a fraction
# of stock's or outright; and what a lower one means. A bias comes before noise: merging keeps it.
CRITERIA = {
    "r_free": (0.01, 0.0, "a lower R_free"),
    "unevenness": (0.0, 0.002, "intensities that follow their trend more closely"),
    "noise": (0.02, 0.0, "equivalents that agree better"),
}
ICY = 0.02  # of the mean intensity; the two ways differ by less than this without ice
NOISE_OVERRULES = 0.5  # more of it, as a fraction, than which no smaller bias makes up for


class Decision(NamedTuple):
    """Which is better: gmodel, stock or neither."""

    better: str
    sentence: str


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def lowers_rings(mean: Figure | None) -> bool:
    """Tell whether stock has an excess on the rings that gmodel lacks.

    The same reflections are compared, so this sees ice that the ice report cannot.
    """
    if mean is None:
        return False
    return min(-mean.difference, mean.values["stock"] - 1) > max(SIGMAS * mean.uncertainty, ICY)


def decide(
    figures: dict[str, Figure | None], ice_in_stock: bool | None, ice_in_gmodel: bool | None
) -> Decision:
    """Decide from the figures over all common reflections, and the ice report on each.

    That is None where it cannot tell.
    """
    wins: dict[str, str] = {}
    for name, (fraction, least, _) in CRITERIA.items():
        if found := figures.get(name):
            limit = max(SIGMAS * found.uncertainty, fraction * abs(found.values["stock"]), least)
            if abs(found.difference) > limit:
                wins[name] = "gmodel" if found.difference < 0 else "stock"
    if not wins:
        icy = ", though both show ice" * bool(ice_in_stock and ice_in_gmodel)
        return Decision("neither", f"There is no difference between gmodel and stock{icy}.")
    better = next(iter(wins.values()))
    noise = figures.get("noise")
    if "r_free" not in wins and noise and wins.get("noise", better) != better:
        low, high = sorted(noise.values[way] for way in ("stock", "gmodel"))
        better = wins["noise"] if high > (1 + NOISE_OVERRULES) * low else better
    gains, losses = (
        _listed([CRITERIA[name][2] for name, way in wins.items() if (way == better) == same])
        for same in (True, False)
    )
    sentence = f"{'Stock' if better == 'stock' else better} is better, with {gains}"
    sentence += f", though the other has {losses}" * bool(losses)
    if better == "gmodel" and ice_in_stock is False:
        sentence += "; no ice was found in stock's data"
    elif better == "gmodel" and ice_in_stock and ice_in_gmodel is not None:
        sentence += "; some ice is left" if ice_in_gmodel else "; the ice no longer shows"
    return Decision(better, sentence + ".")
