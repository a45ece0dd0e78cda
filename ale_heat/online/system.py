"""A reduction at chosen sizes, as the arrays that the kernel reads."""

import math
import threading
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats, Ints, keep_freed_memory
from ale_heat.case.kinds import MASS
from ale_heat.case.operators import PROJECTION_LOAD, PROJECTION_MASS, ForOutput
from ale_heat.case.sliding import is_low_rank
from ale_heat.discrete.cut_cells import cut_outputs
from ale_heat.discrete.nodal import NodalData
from ale_heat.jit.dense import in_panels, lower_panels
from ale_heat.jit.machine import aligned, padded
from ale_heat.jit.memory import Data, Layout
from ale_heat.kernel.cubature import no_cubature, summed
from ale_heat.kernel.enclosure import enclosure_data
from ale_heat.kernel.enthalpy import enthalpy_data
from ale_heat.kernel.entries import Quantity
from ale_heat.kernel.extremes import extreme_data
from ale_heat.kernel.initial import meeting_data
from ale_heat.kernel.interfaces import interface_data
from ale_heat.kernel.norms import norm_data
from ale_heat.kernel.rates import rate_data
from ale_heat.kernel.records import OUTPUTS
from ale_heat.kernel.rows import Rows
from ale_heat.kernel.sliding import sliding_data
from ale_heat.kernel.step import Kernel
from ale_heat.modelfile.reduction import Reduction, Sizes, flow_outputs, measured_outputs
from ale_heat.timeline.derived_defects import integrates_flows
from ale_heat.timeline.rows import solved_columns
from ale_heat.timeline.step_estimates import output_traits


class ReducedSystem:
    """An immutable reduced system. Its projected modes are combined so that each multiplies one sampled entry."""

    def __init__(self, kernel: Kernel, reduction: Reduction, sizes: Sizes, tolerance: float) -> None:
        """`tolerance` is that of a linear step's iteration."""
        keep_freed_memory()
        self.kernel, self.reduction, self.case = kernel, reduction, reduction.case
        self.modes, self.columns = sizes.modes, reduction.columns(sizes)
        self.width, self.rows = len(self.columns), padded(sizes.modes + len(flow_outputs(self.case)))
        mixes, projected_modes, chosen = {}, {}, dict[Quantity, Any]()
        for name, expansion in reduction.expansions.items():
            points = sizes.points[name]
            mixes[name] = mix = np.linalg.inv(expansion.samples[points, : len(points)])
            chosen[name] = expansion.entries[points]
            if name in self.case.enclosure_operators:
                continue
            own = reduction.projected_modes(name, sizes)
            as_they_are = name == "boundary" or (name == "initial" and PROJECTION_LOAD in sizes.points)
            projected_modes[name] = own if as_they_are else np.tensordot(mix.T, own, 1)
            if is_low_rank(self.case, name):
                tests = self.modes + len(flow_outputs(self.case))
                projected_modes[name], chosen[name] = np.zeros((0, tests, self.width)), chosen[name][:0]
        radiated = Data()
        for index in range(len(self.case.enclosures)):
            chosen[self.case.emissivity(index).name] = chosen[name := self.case.radiation(index).name]
            radiated |= enclosure_data(reduction, sizes, index, mixes[name], self.rows)
        cut, weights = cut_outputs(self.case), dict[str, Floats]()
        cubatures = {name: summed(reduction, name, sizes, self.rows) for name in reduction.cubatures if name not in cut}
        weights |= {name: each.weights for name, each in cubatures.items()}
        for name, cubature in ((name, reduction.cubatures[name]) for name in cut):
            # All its cells add to one entry.
            chosen[name], weights[name] = np.zeros((1, 1), dtype=int), np.zeros(self.case.mesh.cells.size)
            weights[name][cubature.cells] = cubature.rule(sizes.points[name])
        chosen |= {name: each.entries for name, each in cubatures.items()}
        for name, data in (("boundary", reduction.boundary), ("initial", reduction.initial)):
            chosen[name] = data.subset(chosen[name][:, 0])
        meeting, of_meeting = meeting_data(reduction, chosen["initial"].nodes)
        chosen |= meeting
        for axis, (shift, rate, _) in enumerate(reduction.displacements):
            chosen |= {("shift", axis): shift, ("rate", axis): rate}
        self.data: Data = {"modes": self.modes, "width": self.width, "stride": padded(self.width), "rows": self.rows}
        self.data |= {
            "area": self.rows * self.width,
            "columns": self.columns.astype(np.int32),
            "tolerance": np.array([tolerance]),
            "basis columns": reduction.basis.shape[1],
            "boundary mix": in_panels(mixes["boundary"]),
            **extreme_data(reduction, self.columns),
            **interface_data(reduction, sizes, projected_modes),
            **sliding_data(reduction, sizes, self.rows),
            **of_meeting,
            **radiated,
        }
        for name in (each.name for each in self.case.sizes.values()):
            self.data["size modes", name] = projected_modes[name][:, -1].copy()
        for name in kernel.equation.may_be_cubatures:
            self.data |= cubatures[name].data if name in cubatures else no_cubature(name)
        self._add_rows(chosen, self._place_entries(chosen), weights)
        self._add_projected_modes(projected_modes)
        self.data["sloped"] = self.data["nonlinear"] + sum(len(each.entries) for each in cubatures.values())
        self.data["sloped"] += sum(len(chosen[name]) for name in kernel.equation.radiating)
        self._add_functionals(projected_modes)
        self.data |= enthalpy_data(reduction, sizes, projected_modes, self.rows)
        values = [self.data["values", index] for index in range(len(reduction.enthalpies))]
        self.data |= rate_data(reduction, self.columns, values) | {"output traits": output_traits(self.case)}
        with_constant = np.r_[self.columns, -1]
        self.data |= norm_data(reduction.norm[:, with_constant[:, None], with_constant], mixes["volume"])
        self.outputs = slice(OUTPUTS, OUTPUTS + len(self.case.outputs))
        self.state = slice(start := self.outputs.stop + len(mixes["volume"]), start + self.width)
        self.data["first of state"] = start
        self.data["record"] = self.record = (
            start
            + padded(self.width)
            + len(self.case.outputs) * integrates_flows(self.case)
            + len(solved_columns(self.case))
        )
        self.data["loop guesses"] = reduction.loop_ranges.mean(axis=1)
        self.data |= {"sample states": np.ascontiguousarray(reduction.sample_states, dtype=float)}
        self.data |= dict(zip(("sample count", "sample length"), reduction.sample_states.shape, strict=True))
        if self.case.periodic:
            means = reduction.means[self.columns]
            stride, count = padded(self.width), len(self.case.feedback.unknowns)
            self.data["mean weights"] = aligned(np.pad(means, (0, stride + padded(count) - self.width)))
            self.data["norm weights"] = aligned(np.r_[np.ones(stride), np.full(padded(count), 1 / max(count, 1))])
        # Each thread's spare workspace, for whole solves.
        self.idle = threading.local()

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.kernel.program.interface, self.data)

    def widened(self, coefficients: Floats) -> Floats:
        """Coefficients [..., column of the basis], with zeros for the columns that this system does not use."""
        wide = np.zeros((*coefficients.shape[:-1], self.reduction.basis.shape[1]))
        wide[..., self.columns] = coefficients
        return wide

    def _place_entries(self, chosen: Mapping[Quantity, Ints | NodalData]) -> dict[Quantity, int]:
        """Order the entries: first those that each step needs and that do not depend on u, then the others.

        Within each half the equation's operators lead, starting with the mass, and the cubatures and the enclosures
        follow its other operators.
        """
        nonlinear = sorted(self.kernel.equation.nonlinear, key=self.reduction.cubatures.__contains__)
        stepped = self.kernel.each_step.stages
        equation = [*(name for name in self.case.equation if name not in nonlinear), *nonlinear]
        equation += self.kernel.equation.radiating
        counts = {name: len(each.nodes if isinstance(each, NodalData) else each) for name, each in chosen.items()}
        ordered = [*equation, *(name for name in chosen if name not in equation)]
        linear = [
            n
            for n in ordered
            if n in stepped and not (n in self.case.operators and self.case.operators[str(n)].nonlinear)
        ]
        first, at = {}, 0
        for names, end in ((linear, "sampled"), ([name for name in ordered if name not in linear], "all entries")):
            for name in names:
                first[name], at = at, at + counts[name]
            self.data[end] = at = padded(at)
        self.data["first nonlinear"] = self.data["sampled"]
        self.data |= {
            (kind, name): each[name] for kind, each in (("first", first), ("count", counts)) for name in chosen
        }
        return first

    def _add_rows(
        self, chosen: Mapping[Quantity, Ints | NodalData], first: Mapping[Quantity, int], weights: Mapping[str, Floats]
    ) -> None:
        kernel, reduction = self.kernel, self.reduction
        fixed = kernel.fixed_points.data(reduction) if kernel.fixed_points.points else {}
        self.data |= fixed
        for sampling in kernel.samplings:
            vertices: Any = fixed.get("wall vertices") if sampling is kernel.fixed_points.walls else None
            rows = Rows(self.case, reduction.space, sampling, chosen, first, vertices, weights, reduction.near_entries)
            self.data |= rows.data
            for axis, (*_, shapes) in enumerate(reduction.displacements):
                self.data[sampling.vertices, "shapes", axis] = in_panels(shapes[rows.vertices])
            if sampling is kernel.of_state:
                self.data[sampling.nodes, "basis"] = in_panels(reduction.basis_at(rows.nodes, self.columns))
            if sampling is kernel.each_step:
                # The reduced mesh: the cells that a solve integrates over.
                self.cells = np.unique(np.concatenate(rows.cells))
                basis = reduction.basis_at(rows.nodes, self.columns)
                radiating = np.isin(rows.nodes, kernel.radiation.nodes if kernel.radiation else ())
                radiating &= ~np.isin(rows.nodes, reduction.boundary.nodes)
                self.data |= {"radiating": int(radiating.sum()), "radiating basis": in_panels(basis[radiating])}
                self.data["node basis"] = in_panels(basis)
                self.data["node rows"] = aligned(np.pad(basis, ((0, 0), (0, padded(self.width) - self.width))))

    def _stacked(self, every: Mapping[str, Floats], names: list[str], *shape: int) -> Floats:
        """The projected modes [entry, row, ...] of several operators, with zeros in the rows that pad them."""
        projected_modes = [every[name] for name in names]
        stacked = np.zeros((sum(map(len, projected_modes)), self.rows, *shape))
        if projected_modes:
            stacked[:, : projected_modes[0].shape[1]] = np.concatenate(projected_modes)
        return stacked

    def _add_projected_modes(self, projected_modes: Mapping[str, Floats]) -> None:
        width, nonlinear = self.width, self.kernel.equation.nonlinear
        linear = [name for name in self.case.equation if name not in nonlinear]
        nonlinear, operators = [name for name in nonlinear if name in projected_modes], self.case.operators
        on_state = [name for name in nonlinear if not operators[name].is_load and name != MASS.name]
        matrices = in_panels(
            self._stacked(projected_modes, [name for name in linear if not operators[name].is_load], width)
        )
        loads = -self._stacked(projected_modes, [name for name in linear if operators[name].is_load])
        masses = self._stacked(projected_modes, [MASS.name] * (MASS.name in projected_modes), width)
        by_state = self._stacked(projected_modes, on_state, width)
        unsymmetric = sum(len(projected_modes[name]) for name in on_state if not operators[name].symmetric)
        lower = lower_panels(by_state[unsymmetric:], self.modes)
        nonlinear_masses = len(masses) * (MASS.name in nonlinear)
        actions = np.vstack(
            [
                np.zeros((nonlinear_masses + len(by_state), self.rows)),
                -self._stacked(projected_modes, [n for n in nonlinear if operators[n].is_load]),
            ]
        )
        self.data |= {
            "matrices": len(matrices),
            "loads": len(loads),
            "nonlinear": len(actions),
            "first actions": aligned(actions),
            "nonlinear masses": nonlinear_masses,
            "nonlinear matrices": len(by_state),
            "first symmetric": nonlinear_masses + unsymmetric,
            "symmetric": len(lower),
            "lower area": lower.shape[1],
            "lower modes": in_panels(lower.T),
            "matrix modes": in_panels(matrices.reshape(len(matrices), self.rows * width).T),
            "load modes": in_panels(loads.T),
            "mass modes": in_panels(masses),
            "state modes": in_panels(by_state),
            "initial modes": in_panels(projected_modes["initial"].T),
            "initial rows": padded(len(projected_modes["initial"])),
            "lifting overlaps": in_panels(projected_modes["boundary"].T),
        }
        if PROJECTION_LOAD in projected_modes:
            projections = in_panels(projected_modes[PROJECTION_MASS])
            self.data[PROJECTION_MASS] = in_panels(
                projections.reshape(len(projections), math.prod(projections.shape[1:])).T
            )
            self.data[PROJECTION_LOAD] = in_panels(projected_modes[PROJECTION_LOAD].T)

    def _add_functionals(self, projected_modes: Mapping[str, Floats]) -> None:
        """Rows that give each projected mode's reading of the state; their last column reads the constant 1."""
        case, reduction = self.case, self.reduction
        blocks: dict[Hashable, Floats] = {}
        for name in (name for name in reduction.readings if name not in self.kernel.fixed_points.points):
            (nodes,), (weights,) = reduction.readings[name]
            blocks["row", name] = np.r_[weights @ reduction.basis_at(nodes, self.columns), 0.0][None]
        for quantity in ("volume", "surface"):
            for place, name in enumerate(measured_outputs(case, quantity)):
                blocks["row", name, quantity] = projected_modes[quantity][:, place]
        for quantity, operator in case.operators.items():
            if isinstance(operator.purpose, ForOutput):
                blocks["row", operator.purpose.name, quantity] = projected_modes[quantity]
        blocks["row", "range nodes", "u"] = np.pad(
            reduction.basis_at(reduction.range_nodes, self.columns), ((0, 0), (0, 1))
        )
        self.data["range nodes"] = len(reduction.range_nodes)
        rows = np.vstack([np.zeros((0, self.width + 1)), *blocks.values()])
        self.data |= dict(zip(blocks, np.cumsum([0, *map(len, blocks.values())]).tolist(), strict=False))
        self.data |= {
            "functionals": in_panels(rows[:, :-1]),
            "totals": rows[:, -1].copy(),
            "functional rows": len(rows),
        }
