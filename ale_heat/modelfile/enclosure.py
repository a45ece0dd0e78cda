"""What an enclosure's expansion holds.

Its entries are quadrature points, and its modes are those of the radiosity. Its projected modes are [mode, position,
column]. The columns are the heat that each test function gets; the `readings_of` the case; and the irradiation at each
of the entries. The positions are all combinations of the knots, and the last coordinate changes fastest.
"""

from ale_heat.case.case import Case


def readings_of(case: Case) -> list[int | str]:
    """The boundaries whose radiation a node gets, by their indices; and the flows between regions, by their names."""
    boundaries = (each.boundary for each in case.feedback.gauges if each.boundary is not None)
    return [*dict.fromkeys(boundaries), *(name for name, each in case.outputs.items() if each.between)]
