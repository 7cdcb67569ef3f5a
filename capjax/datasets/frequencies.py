"""Published capture frequencies, three of them from populations of known size."""

import pandas as pd

from capjax.errors import choose

_BUTTERFLIES = (
    *(118, 74, 44, 24, 29, 22, 20, 19, 20, 15, 12, 14, 6, 12, 6, 9, 9, 6, 10, 10, 11, 5, 3, 3),
    119,  # Seen 25 times or more.
)
# The units seen once, twice and so on; the true size; the study.
_TABLES = {
    "golf_tees": ((46, 28, 21, 13, 23, 14, 6, 11), 250, "Borchers, Buckland and Zucchini (2002)"),
    "cottontails": ((43, 16, 8, 6, 0, 2, 1), 135, "Edwards and Eberhardt (1967)"),
    "insurance": ((1317, 239, 42, 14, 4, 4, 1), 9461, "Simar (1976)"),
    "apprehensions": ((1645, 183, 37, 13, 1, 1), None, "van der Heijden and others (2003)"),
    "butterflies": (_BUTTERFLIES, None, "Fisher, Corbet and Williams (1943)"),
}


def frequency_table(name: str) -> pd.DataFrame:
    """Return a published table of the number of `units` that were seen `y` times.

    `attrs["true_size"]` is the size of the population, or None, and `attrs["source"]` the study.

    Args:
        name: "golf_tees" (groups of tees found by 8 observers), "cottontails" (penned rabbits
            trapped over 18 nights), "insurance" (motor policies with a claim), "apprehensions"
            (people apprehended by the police of four Dutch cities in 1995) or "butterflies"
            (species collected in Malaya; `y` is text, as its top class is "25+").

    >>> tees = cj.datasets.frequency_table("golf_tees")
    >>> fit = cj.estimate_popsize("y ~ 1", tees, "ztgeom", weights="units")
    >>> round(fit.popsize.estimate), tees.attrs["true_size"]
    (230, 250)
    """
    units, true_size, source = _TABLES[name := choose("table", name, _TABLES)]
    table = pd.DataFrame({"y": range(1, len(units) + 1), "units": units})
    if name == "butterflies":
        table["y"] = [*map(str, table["y"][:-1]), f"{len(units)}+"]
    table.attrs.update(true_size=true_size, source=source)
    return table
