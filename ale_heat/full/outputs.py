"""The outputs of the full model, as functionals of the field."""

import functools
import itertools
from collections.abc import Callable, Mapping

import numpy as np

from ale_heat.base.arrays import Floats, Ints
from ale_heat.case.case import Case
from ale_heat.case.feedback import Gauge
from ale_heat.case.kinds import DIFFUSION
from ale_heat.discrete.cut_cells import CutCells, cut_outputs
from ale_heat.discrete.interface_flow import interface_tests
from ale_heat.discrete.movement import Movement
from ale_heat.discrete.probes import probes
from ale_heat.discrete.space import Space
from ale_heat.full.assembly import Assembler, Frame
from ale_heat.full.integral import Integral
from ale_heat.timeline.timeline import Timeline

# The step's residual at a state. By default, heat flows ask the assembler for it.
Residual = Callable[[Floats], Floats]


def prescribed_shares(case: Case, space: Space, place: Ints) -> Floats:
    """Each Dirichlet node's share in the heat flow through a place.

    It is the size of the node's Dirichlet facets in that place, over the size of all its Dirichlet facets.
    """
    everywhere = case.value_facets()

    def sizes_at_nodes(facets: Ints) -> Floats:
        nodes = space.facet_nodes(facets)
        sizes = np.repeat(space.mesh.facet_sizes(facets), nodes.shape[1])
        return np.bincount(nodes.ravel(), sizes, minlength=space.size)

    total = sizes_at_nodes(everywhere)
    return sizes_at_nodes(np.intersect1d(everywhere, place)) / np.where(total > 0, total, 1.0)


class Outputs:
    def __init__(self, assembler: Assembler, movement: Callable[[Timeline], Movement]) -> None:
        self._assembler = assembler
        self._case = case = assembler.case
        space, subdomain = assembler.domain.space, assembler.domain.subdomain
        self.probes = probes(case, space, movement)
        self.integrals = {
            name: Integral(case, subdomain, output)
            for name, output in case.outputs.items()
            if output.kind in ("mean", "integral") and not case.weighted(name)
        }
        self._extremes = {
            name: subdomain.own_nodes(space.distinct_nodes(case.place(output), output.on_facets))
            for name, output in case.outputs.items()
            if output.kind in ("max", "min")
        }
        self._weighted = {name: weights for name in case.outputs if (weights := case.weighted(name))}
        self.shares = {
            name: prescribed_shares(case, space, case.place(output))
            for name, output in case.outputs.items()
            if output.is_boundary_flow
        }
        self.reads_residual = any(shares.any() for shares in self.shares.values())
        self._flow_terms = {name: case.heat_flow_terms(name) for name in self.shares}
        self._cut = {name: CutCells(case, subdomain, name) for name in cut_outputs(case).values()}
        self.interfaces = {
            name: interface_tests(case, space, name) for name, each in case.outputs.items() if each.between
        }

    def __call__(
        self,
        frame: Frame,
        field: Floats,
        readings: Mapping[str, tuple[Ints, Floats]],
        first: bool,
        residual: Residual | None = None,
    ) -> dict[str, float]:
        """The outputs that are measured on the field. `readings` has each probe's nodes and weights at this time."""
        assembler, domain = self._assembler, self._assembler.domain
        subdomain, values = domain.subdomain, dict[str, float]()
        for name, (nodes, weights) in readings.items():
            own = np.where(subdomain.owns(nodes), field[nodes], 0.0) if subdomain.is_split else field[nodes]
            values[name] = float(subdomain.total(own @ weights))
        for name, integral in self.integrals.items():
            total, size = subdomain.total(integral(frame, field))
            values[name] = float(total / size if self._case.outputs[name].kind == "mean" else total)
        for name, nodes in self._extremes.items():
            output, own = self._case.outputs[name], field[nodes]
            if output.of and len(nodes):
                variables = frame.moment.at_nodes(domain.space.ends(nodes))
                variables["u"] = own[:, None]
                own = np.asarray(output.of(variables))
            values[name] = subdomain.extremes(own)[output.kind == "max"]
        for name, operator in self._weighted.items():
            weights, local, of = assembler.entries(operator), field[domain.nodes], self._case.integrand_of(name)
            size, total = domain.total(
                np.array([weights.sum(), assembler.entries_at(of, local).sum() if of else weights @ local])
            )
            values[name] = float({"size": size, "integral": total, "mean": total / size}[self._case.outputs[name].kind])
        for name, cut in self._cut.items():
            values[name] = float(subdomain.total(np.dot(*cut(frame.moment, field))))
        if first and self._case.time and not self._case.starts_steady:
            return values | dict.fromkeys([*self.shares, *self.interfaces], np.nan)
        return values | self.flows(field[domain.nodes], residual) if self.shares or self.interfaces else values

    def gauges(self, state: Floats) -> Floats:
        """What the feedback loop reads of the walls, beside the outputs."""
        gauges, assembler = self._case.feedback.gauges, self._assembler
        weights = functools.cache(functools.partial(assembler.entries_at, state=state))

        def read(gauge: Gauge) -> float:
            if (enclosure := self._case.operators[gauge.operator].enclosure) is not None:
                return assembler.enclosures[enclosure].heat(state, gauge.boundary or 0)
            return weights(gauge.operator) @ state if gauge.of_u else weights(gauge.operator).sum()

        own = np.array(list(map(read, gauges)))
        return assembler.domain.total(own) if gauges else own

    def flows(self, state: Floats, residual: Residual | None = None) -> dict[str, float]:
        between = {name: self._interface_flow(name, state) for name in self.interfaces}
        return between | self._heat_flows(state, residual or self._assembler.final_residual)

    def _interface_flow(self, name: str, state: Floats) -> float:
        assembler, flow = self._assembler, 0.0
        tests, heat = self.interfaces[name][0][:, assembler.domain.nodes], assembler.heat
        enthalpies = heat.tables.at(state)[0] if heat else ()
        for side, operator in self._case.interface_terms(name):
            entries = assembler.entries_at(operator.name, state)
            if operator.is_load:
                flow -= tests[side] @ entries
                continue
            values, history = state, assembler.history
            if heat and operator.enthalpy is not None:
                values, history = enthalpies[operator.enthalpy], heat.history[operator.enthalpy]
            values = assembler.weight * values + history if operator.kind.acts_on_rate else values
            # Differences, so that a good conductor at a high temperature leaves no rounding in it.
            multiply = (
                assembler.pattern.multiply_differences if operator.kind == DIFFUSION else assembler.pattern.multiply
            )
            flow += tests[side] @ multiply(entries, values)
        for each, (own, cells) in itertools.product(
            assembler.enclosures, zip(tests, self.interfaces[name][1].cells, strict=True)
        ):
            flow -= own @ each.load(state, cells[self._case.mesh.split(each.facets)[0]])
        return float(assembler.domain.total(flow))

    def _heat_flows(self, local: Floats, residual: Residual) -> dict[str, float]:
        assembler, domain = self._assembler, self._assembler.domain
        imbalance = residual(local) if self.reads_residual else 0 * local
        flows = {}
        for name, shares in self.shares.items():
            flow = shares[domain.nodes] @ imbalance
            for operator in self._flow_terms[name]:
                entries = assembler.entries(operator.name)
                flow += entries.sum() if operator.kind.is_load else -entries @ local
            flow += sum(each.load(local, each.in_flows[name]).sum() for each in assembler.enclosures)
            flows[name] = float(domain.total(flow))
        return flows
