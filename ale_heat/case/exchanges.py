"""The heat that walls give to nodes and channels, and the gauges that measure it."""

import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ale_heat.case.channels import Channel
from ale_heat.case.feedback import Gauge
from ale_heat.case.kinds import COVERED, FLUX, RADIATION, SLIDING, TRANSFER, Kind, Role
from ale_heat.case.operators import ForGauge, InEnclosure, operator_name
from ale_heat.case.parts import Site
from ale_heat.case.terms import Terms
from ale_heat.expressions.formula import GAUGE, LOOP
from ale_heat.expressions.symbolic import ZERO, Expr, symbol


class Exchange(NamedTuple):
    """The `heat` that an unknown takes from one boundary, and the `conductance` of its convection."""

    heat: Expr
    conductance: Expr


class Exchanges:
    def __init__(self, form: Terms) -> None:
        self._form, self.gauges = form, list[Gauge]()
        # By an unknown's name: the boundaries that it takes heat from.
        self._boundaries: dict[str, dict[int, None]] = {}
        # For each surface of an enclosure whose surroundings are a node: by that node's name, the enclosure.
        self._enclosures: dict[tuple[str, int], int] = {}
        self.channels: dict[int, Channel] = {}
        for name, table in form.file.channel.items():
            index = list(form.file.boundary).index(table.wall)
            self.channels[index] = Channel(name, form.file, form.scope, form.layout.mesh, form.layout.facets[index])

    def give(self, partner: Expr, site: Site, terms: Mapping[Kind, Expr]) -> None:
        """If `partner` is a node's temperature, it gets what the wall loses by these terms."""
        for name in (name for name in self._form.file.node if partner == symbol(LOOP + name)):
            self._add(name, site, terms)

    def surround(self, partner: Expr, enclosure: int, boundary: int) -> None:
        """If `partner` is a node's temperature, it gets what this surface loses by radiation."""
        for name in (name for name in self._form.file.node if partner == symbol(LOOP + name)):
            self._boundaries.setdefault(name, {})[boundary] = None
            self._enclosures[name, boundary] = enclosure

    def _add(self, name: str, site: Site, terms: Mapping[Kind, Expr]) -> None:
        assert site.boundary is not None
        self._boundaries.setdefault(name, {})[site.boundary] = None
        for kind, coefficient in terms.items():
            self._form.add(kind, site, coefficient, purpose=ForGauge(f"{name}.{site.boundary}"))

    def add_channel(self, site: Site) -> list[tuple[Site, dict[Kind, Expr]]]:
        """Adds the convection on a site, if it is of a channel's wall. Returns the terms, each with its own site."""
        if site.boundary not in self.channels:
            return []
        form, channel = self._form, self.channels[site.boundary]
        transfer = form.coefficient(Role.TRANSFER, f"{channel.key}.convection", channel.table.convection, site)[1]
        found = [(site, {TRANSFER: transfer})]
        for index, cell in enumerate(channel.cells):
            if form.layout.is_occupied(own := cell.of(site)):
                found.append((own, {FLUX: transfer * channel.fluid_temperature(index)}))
                for station, share in zip(channel.stations[index:], (1 - cell.share, cell.share), strict=False):
                    self._add(station, own, {TRANSFER: transfer * share})
        for own, terms in found:
            for kind, coefficient in terms.items():
                form.add(kind, own, coefficient)
        return found

    def of(self, name: str) -> Iterator[tuple[int, Exchange]]:
        """Those of an unknown, by the boundary."""
        for boundary in self._boundaries.get(name, ()):
            reading = functools.partial(self._sum, ForGauge(f"{name}.{boundary}"))
            conductance = reading(TRANSFER, of_u=False)
            heat = reading(TRANSFER, of_u=True) - conductance * symbol(LOOP + name) - reading(FLUX, of_u=False)
            if (enclosure := self._enclosures.get((name, boundary))) is not None:
                heat -= self._reading(Gauge(operator_name(RADIATION, InEnclosure(enclosure)), False, boundary))
            yield boundary, Exchange(heat, conductance)

    def _sum(self, purpose: ForGauge, kind: Kind, of_u: bool) -> Expr:
        """Over what no contact covers."""
        kinds = kind, COVERED[kind], SLIDING[COVERED[kind]]
        return sum((self._reading(Gauge(operator_name(each, purpose), of_u)) for each in kinds), ZERO)

    def _reading(self, gauge: Gauge) -> Expr:
        if gauge.operator not in self._form.operators:
            return ZERO
        if gauge not in self.gauges:
            self.gauges.append(gauge)
        return symbol(f"{GAUGE}{self.gauges.index(gauge)}")
