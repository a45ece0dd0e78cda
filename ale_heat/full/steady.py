"""What only a steady case needs: that its solution is unique, and a first guess if it is nonlinear."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ale_heat.base.arrays import Floats, Ints
from ale_heat.base.errors import InputError, describe
from ale_heat.case.kinds import Role
from ale_heat.case.operators import ForBalance, InEquation
from ale_heat.discrete.cell_matrices import components
from ale_heat.discrete.movement import Movement
from ale_heat.full.assembly import Assembler

# The distances from absolute zero at which the heat balance is tried, and the bisections between two of them.
_LEVELS, _BISECTIONS = np.geomspace(1e-3, 1e6, 28), 8
_ROUNDING, _ANY_TEMPERATURE = 1e-9, 300.0


def check_unique(assembler: Assembler, prescribed: Ints, moment: Movement) -> None:
    """Refuse a piece of the domain where nothing fixes the level of u."""
    case, domain = assembler.case, assembler.domain
    piece = components(domain.space, _links(assembler) if case.contacts else None)
    radiating = [
        domain.space.facet_nodes(np.concatenate([case.facets[at] for at in each.surfaces])) for each in case.enclosures
    ]
    for nodes in radiating:
        piece[np.isin(piece, piece[nodes])] = piece[nodes[0, 0]]
    piece = np.unique(piece, return_inverse=True)[1]
    is_fixed = np.zeros(piece.max() + 1, dtype=bool)
    is_fixed[piece[prescribed]] = True
    for nodes, enclosure in zip(radiating, case.enclosures, strict=True):
        is_fixed[piece[nodes]] |= enclosure.is_open
    if any(each.nonlinear for each in case.heat_exchange):
        return
    if not is_fixed.all():
        # The row sums of each connected piece. Those of diffusion and transport are only rounding, and are left out.
        sums, covered = np.zeros((2, len(is_fixed)))
        for name, operator in assembler.operators.items():
            if not (operator.kind.fixes_level and isinstance(operator.purpose, InEquation | ForBalance)):
                continue
            if operator.contacts:
                own = assembler.entries(name)
                own = own if operator.is_load else assembler.pattern.row_sums(own)
                covered += np.bincount(piece[domain.nodes], np.abs(own), minlength=len(sums))
                continue
            rows = piece[domain.nodes if operator.is_load else domain.nodes[assembler.pattern.rows]]
            sums += np.bincount(rows, np.abs(assembler.entries(name)), minlength=len(sums))
        is_fixed |= domain.total(sums) > (1 + _ROUNDING) * domain.total(covered)
    if not is_fixed.all():
        part = "" if len(is_fixed) == 1 else " on a separate piece of the mesh"
        subject = 'equation.initial: the "steady" state' if case.time else "boundary: this steady case"
        symbol, word = case.units.symbol, case.units.word
        raise InputError(
            f"{subject} has no unique solution{part}{describe(moment.values)}, because nothing fixes the level of "
            f"{symbol}. Give a boundary a `{word('value')}` or a `{word('transfer')}`, or set equation.reaction."
        )


def _links(assembler: Assembler) -> Any:
    """The contacts that conduct, in users' numbers."""
    domain, state = assembler.domain, np.full(len(assembler.domain.nodes), _ANY_TEMPERATURE)
    own = (name for name, each in assembler.case.equation.items() if Role.CONDUCTANCE in each.kind.roles)
    found = [
        np.zeros((2, 0), dtype=int),
        *(domain.nodes[np.array(assembler.entries_at(name, state).links.nonzero())] for name in own),
    ]
    pairs = domain.comm.bcast(np.hstack(found))
    return csr_array((np.ones(pairs.shape[1]), pairs), (domain.space.size,) * 2)


def level_guess(assembler: Assembler, boundary: Floats, zero: float) -> float:
    """A uniform u to start from: the mean prescribed value, or else the one at which heat balances.

    `zero` is the u below which radiation has no meaning.
    """
    if len(boundary):
        return float(boundary.mean())
    domain = assembler.domain

    def loss(level: float) -> float:
        state = np.full(len(domain.nodes), zero + level)
        assembler.freeze(state)
        return float(domain.total(assembler.imbalance(state).sum()))

    # Positive levels come first: radiation balances at a negative one too, which has no meaning.
    for levels in (_LEVELS, np.r_[-_LEVELS[::-1], _LEVELS[0]]):
        losses = np.array([loss(level) for level in levels])
        for index in np.flatnonzero((losses[:-1] <= 0) & (losses[1:] > 0))[:1]:
            low, high = levels[index : index + 2]
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                low, high = (low, middle) if loss(middle) > 0 else (middle, high)
            return float(zero + high)
    return zero + 1.0
