"""Making a load's nonlinear function of the loop's variables an unknown of its own, so that the load is linear in it.

A controller's saturation is then a part of the loop's small equations, and costs no solves of the field.
"""

from dataclasses import replace

from ale_heat.case.case import Case
from ale_heat.case.feedback import Unknown
from ale_heat.case.operators import Operator
from ale_heat.case.signals import key_of
from ale_heat.expressions.formula import CONDITIONS, LOOP, LOOP_RATE, Formula, Instruction, in_loop

_ZERO = Formula((0.0,))
_DIFFERENCE = Formula(("value", "port", -1.0, ("multiply", (1, 2)), ("add", (0, 3))))


def with_linear_ports(case: Case) -> Case:
    """Variables that the mesh or a matrix depends on are left as they are."""
    if not case.feedback.unknowns:
        return case
    ports = _Ports(case)
    boundaries = [
        replace(each, value=each.value and ports.linear(each.value, each.value_key)) for each in case.boundaries
    ]
    operators = {name: ports.of_operator(each) for name, each in case.operators.items()}
    feedback = replace(case.feedback, unknowns=case.feedback.unknowns | ports.unknowns)
    return replace(case, boundaries=tuple(boundaries), operators=operators, feedback=feedback)


class _Ports:
    def __init__(self, case: Case) -> None:
        self._case, self._names, self.unknowns = case, dict[Formula, str](), dict[str, Unknown]()
        matrices = (each.names for each in case.operators.values() if not each.kind.is_load)
        self._excluded = in_loop(case.motion_names.union(*matrices)) & case.feedback.unknowns.keys()
        self._uniform = {"t", *case.values(None), *case.timed_names}
        self._variables = {kind + name for kind in (LOOP, LOOP_RATE) for name in case.feedback.unknowns}

    def of_operator(self, operator: Operator) -> Operator:
        if not (operator.kind.is_load and operator.kind.exchanges_heat):
            return operator
        terms = []
        for term in operator.terms:
            key = key_of(self._case, operator.kind, term.site, lambda formula: bool(in_loop(formula.names)))
            terms.append(replace(term, coefficients=tuple(self.linear(each, key) for each in term.coefficients)))
        return replace(operator, terms=tuple(terms))

    def linear(self, formula: Formula, key: str) -> Formula:
        """Factors and terms without the loop's variables stay outside the ports: they may be integrated over the
        step."""
        code, names, needed = list[Instruction](formula.code), formula.names_by_part, {len(formula.code) - 1}
        for at in reversed(range(len(code))):
            if at not in needed or not isinstance(item := code[at], tuple):
                continue
            with_variables = sum(bool(names[each] & self._variables) for each in item[1])
            is_linear = item[0] == "add" or with_variables <= (item[0] == "multiply")
            if (
                is_linear
                or item[0] in CONDITIONS
                or not names[at] <= self._uniform
                or in_loop(names[at]) & self._excluded
            ):
                needed.update(item[1])
            else:
                code[at] = LOOP + self._name(formula.part(at), key)
        return Formula.of_some(code, sorted(needed)) if names[-1] & self._variables else formula

    def _name(self, part: Formula, key: str) -> str:
        if part not in self._names:
            feedback, self._names[part] = self._case.feedback, (name := f"{key}[{len(self._names)}]")
            starts = {LOOP + each: feedback.initial(each) for each in feedback.variables}
            initial = part.written_out(starts | {LOOP_RATE + each: _ZERO for each in feedback.variables})
            gain = _DIFFERENCE.written_out({"value": part, "port": Formula((LOOP + name,))})
            self.unknowns[name] = Unknown(key, _ZERO, gain, initial, is_held=False, is_temperature=False)
        return self._names[part]
