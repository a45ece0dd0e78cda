"""The tables [states], [node.NAME] and [channel.NAME], and the outputs that are fed back: the loop's equations."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

from ale_heat.base import limits
from ale_heat.base.errors import InputError, warn
from ale_heat.case.channels import Channel
from ale_heat.case.exchanges import Exchanges
from ale_heat.case.feedback import Account, AccountTerm, Feedback, Switch, Unknown
from ale_heat.case.parts import Output, OutputKind
from ale_heat.case.schema import CaseFile, LumpedTable, NodeTable, StateTable
from ale_heat.case.spellings import temperature_unit
from ale_heat.case.terms import starts_steady
from ale_heat.expressions.formula import LOOP, LOOP_RATE, OUTPUT, Formula, in_loop, outputs_in
from ale_heat.expressions.scope import Scope, reading
from ale_heat.expressions.symbolic import ONE, ZERO, Expr, lower, names_in, symbol

_TEMPERATURE_KEYS = ("ambient", "temperature", "value", "surroundings")


def lumped_tables(file: CaseFile) -> Iterator[tuple[str, str, LumpedTable]]:
    """Each with its name and its key."""
    for prefix, tables in (("states", file.states), ("node", file.node), ("channel", file.channel)):
        yield from ((name, f"{prefix}.{name}", table) for name, table in tables.items())


def lumped_outputs(file: CaseFile) -> dict[str, Output]:
    outputs = {}
    for name, _, table in lumped_tables(file):
        kind: OutputKind = "node" if not isinstance(table, StateTable) else "state" if table.on is None else "switch"
        unit = table.unit or temperature_unit(file) * (kind == "node")
        # For its step estimate, a switch takes values near 0 and 1.
        formula = Formula((LOOP + name,)) if kind != "switch" else Formula((0.5, LOOP + name, ("less", (0, 1))))
        outputs[name] = Output(kind, formula=formula, unit=unit, tol=table.tol)
    return outputs


class Starts:
    """The value that each of the loop's variables starts from, or at which its first iteration does."""

    def __init__(self, file: CaseFile, scope: Scope, outputs: Mapping[str, Output]) -> None:
        self._file, self._scope, self._time = file, scope, ("t",) * bool(file.time)
        self._temperature = next(self._given_temperatures(), ZERO)
        self.of = {name: self._temperature if each.is_temperature else ZERO for name, each in outputs.items()}
        for name, key, table in lumped_tables(file):
            if table.initial is not None:
                self.of[name] = scope.expression(f"{key}.initial", table.initial, self._time)

    def _given_temperatures(self) -> Iterator[Expr]:
        """Those that are the same everywhere, and known before the solve."""
        file = self._file
        texts = [file.equation.initial, *(each.initial for each in file.node.values())]
        texts += [each.initial for each in file.region.values()]
        texts += [each.inlet for each in file.channel.values()]
        texts += [getattr(table, key) for key in _TEMPERATURE_KEYS for table in file.boundary.values()]
        texts += [each.surroundings for each in file.enclosure.values()]
        for text in (text for text in texts if text is not None):
            with suppress(InputError):
                yield self._scope.expression("", text, self._time)

    def check_known(self, key: str) -> None:
        """For a node or a fluid that stores heat and has no `initial`. It then starts as the body does."""
        file = self._file
        if file.time is None or file.time.periodic or starts_steady(file, self._scope):
            return
        with suppress(InputError):
            if self._scope.expression("", file.equation.initial or 0.0, self._time) == self._temperature:
                return
        raise InputError(f"{key}.initial: it is required, since equation.initial is not one temperature.")


class _Builder:
    def __init__(self, file: CaseFile, scope: Scope, starts: Starts, exchanges: Exchanges) -> None:
        self._file, self._scope, self._starts, self._exchanges = file, scope, starts, exchanges
        self.unknowns, self.switches, self.accounts = dict[str, Unknown](), dict[str, Switch](), list[Account]()

    def _read(self, key: str, text: float | str, condition: bool = False) -> Expr:
        return self._scope.loop_expression(key, text, self._file.time is not None, condition)

    def _capacity(self, key: str, text: float | str, table: LumpedTable) -> Expr:
        capacity = self._read(f"{key}.capacity", text)
        if capacity.is_Number and capacity < 0:
            raise InputError(f"{key}.capacity: it is negative.")
        if capacity != 0 and table.initial is None:
            self._starts.check_known(key)
        return capacity

    def add(self, name: str, key: str, capacity: Expr, gain: Expr, is_temperature: bool, is_held: bool = False) -> None:
        start = self._starts.of[key.partition(".")[2]]
        with reading(key):
            self.unknowns[name] = Unknown(key, *map(lower, (capacity, gain, start)), is_held, is_temperature)  # type: ignore[call-arg,arg-type]

    def _book(self, key: str, term: AccountTerm, heat: Expr, boundary: int | None = None) -> None:
        if heat != 0:
            with reading(key):
                self.accounts.append(Account(key, term, lower(heat), boundary))

    def add_state(self, name: str, table: StateTable) -> None:
        key, given = f"states.{name}", [word for word in ("rate", "on", "off") if getattr(table, word) is not None]
        if given not in (["rate"], ["on", "off"]):
            raise InputError(f"{key}: give a `rate`, or else both `on` and `off`.")
        if table.rate is not None:
            self.add(name, key, ONE, self._read(f"{key}.rate", table.rate), False, table.initial is not None)
            return
        if self._file.time is None or self._file.time.periodic:
            state = "steady" if self._file.time is None else "periodic"
            raise InputError(f"{key}: a switch keeps its own times, so the case cannot be {state}. Run it in time.")
        if (initial := self._starts.of[name]).is_Number and initial not in (0, 1):
            raise InputError(f"{key}.initial: a switch starts at 0 or 1, not {float(initial):g}.")
        on, off = (lower(self._read(f"{key}.{word}", getattr(table, word), True)) for word in ("on", "off"))
        self.switches[name] = Switch(lower(initial), on, off)

    def add_node(self, name: str, table: NodeTable) -> None:
        key, exchanges = f"node.{name}", dict(self._exchanges.of(name))
        capacity, power = self._capacity(key, table.capacity, table), self._read(f"{key}.power", table.power)
        gain = sum((each.heat for each in exchanges.values()), power)
        if capacity == 0 and not any(each.startswith((LOOP, OUTPUT)) for each in names_in(gain)) and not exchanges:
            raise InputError(
                f"{key}: nothing decides its temperature. Give it a `capacity`, make it a boundary's `ambient`, or let "
                "its `power` depend on it."
            )
        self.add(name, key, capacity, gain, True, table.initial is not None)
        self._book(key, "stored", capacity * symbol(LOOP_RATE + name))
        self._book(key, "sources", power)
        for boundary, each in exchanges.items():
            self._book(key, "boundary", each.heat, boundary)

    def add_channel(self, channel: Channel, boundary: int) -> None:
        key, table = channel.key, channel.table
        flow, inlet = self._read(f"{key}.flow", table.flow), self._read(f"{key}.inlet", table.inlet)
        per_length = self._capacity(key, table.capacity, table)
        exchanges = [dict(self._exchanges.of(name)).get(boundary, (ZERO, ZERO)) for name in channel.stations]
        heats, conductances = zip(*exchanges, strict=True)
        stored = ZERO
        with reading(key):
            gains = channel.gains(flow, inlet, heats, conductances)
        for name, length, gain in zip(channel.stations, channel.lengths(), gains, strict=True):
            self.add(name, key, per_length * length, gain, True, table.initial is not None)
            stored += per_length * length * symbol(LOOP_RATE + name)
        name = key.partition(".")[2]
        self.add(name, key, ZERO, channel.outlet(flow) - symbol(LOOP + name), True)
        self._book(key, "stored", stored)
        self._book(key, "carried", channel.carried(flow, inlet))
        self._book(key, "boundary", sum(heats), boundary)


def build_feedback(
    file: CaseFile, scope: Scope, outputs: Mapping[str, Output], starts: Starts, exchanges: Exchanges
) -> Feedback:
    """Call it when all other expressions have been read, since those say which outputs are fed back."""
    builder = _Builder(file, scope, starts, exchanges)
    for name, state in file.states.items():
        builder.add_state(name, state)
    for name, node in file.node.items():
        builder.add_node(name, node)
    for boundary, channel in exchanges.channels.items():
        builder.add_channel(channel, boundary)
    for name in (name for name in builder.switches if name in scope.rate_users):
        raise InputError(f"{scope.rate_users[name]}: the switch {name} jumps, so it has no rate.")
    for name in (name for name in outputs if name in scope.fed_back):
        if outputs[name].kind == "when" or outputs[name].since:
            raise InputError(
                f"outputs.{name}: it has no value until its time, so the field cannot depend on it. Use a switch in "
                "[states], which starts at 0 or 1."
            )
        gain = symbol(OUTPUT + name) - symbol(LOOP + name)
        builder.add(name, f"outputs.{name}", ZERO, gain, outputs[name].is_temperature)
    feedback = Feedback(builder.unknowns, builder.switches, tuple(exchanges.gauges), tuple(builder.accounts))
    if (count := len(feedback.variables)) > limits.LOOP_VARIABLES:
        raise InputError(
            f"the feedback loop has {count} variables, and the limit is {limits.LOOP_VARIABLES}. A channel counts two "
            "more than its `cells`."
        )
    if feedback and file.solver.iterations:
        raise InputError(
            f"solver.iterations cannot be combined with feedback, as in {feedback.key(feedback.variables[0])}."
        )
    _warn_of_lost_heat(file, scope, outputs, feedback)
    return feedback


def _warn_of_lost_heat(file: CaseFile, scope: Scope, outputs: Mapping[str, Output], feedback: Feedback) -> None:
    """A wall may follow a node without giving it any heat. That is hardly meant, unless the node reads a heat flow."""
    read = {name: outputs_in(feedback.unknowns[name].gain.names) for name in file.node}
    unaware = {name for name, own in read.items() if not any(outputs[each].kind == "heat_flow" for each in own)}
    tables = {
        f"{kind}.{name}": each for kind in ("boundary", "enclosure") for name, each in getattr(file, kind).items()
    }
    for key, table in tables.items() if unaware else ():
        for word in (word for word in _TEMPERATURE_KEYS if getattr(table, word, None) not in (None, "manufactured")):
            own = scope.expression("", getattr(table, word), ("t", "x", "y", "z", "X", "Y", "Z"))
            if own.is_Symbol and word in ("ambient", "surroundings"):
                continue
            for name in sorted(in_loop(names_in(own)) & unaware):
                warn(
                    f"{key}.{word}: it follows the node {name}, which gets none of the wall's heat. Only "
                    "an `ambient` that is a node's bare name gives it that. Otherwise put a heat_flow in its `power`."
                )
