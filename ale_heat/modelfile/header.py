"""The keys of a model file's header: the case, the clocks of its logs, and the record of its training."""

from typing import Any, get_args

from ale_heat.base.curve import Curve
from ale_heat.case import feedback, parts
from ale_heat.case.inputs import Input, Signal, Use
from ale_heat.case.kinds import KINDS, Role
from ale_heat.case.operators import (
    ForGauge,
    ForInterface,
    ForOutput,
    ForProjection,
    ForSize,
    InEnclosure,
    InEquation,
    OnEnthalpy,
    Operator,
)
from ale_heat.expressions.formula import Formula, Instruction
from ale_heat.expressions.symmetry import SYMMETRIES, Symmetry
from ale_heat.modelfile.codecs import (
    ANY,
    FLAG,
    REAL,
    TEXT,
    WHOLE,
    Codec,
    named,
    one_of,
    optional,
    record,
    several,
    tagged,
)
from ale_heat.modelfile.training import Calibration, OutputRecord, Training
from ale_heat.tables.moments import ZONES, Calendar, Moment

_CURVE = record(Curve, knots=several(REAL), levels=several(REAL))


def _instruction(item: Any) -> Instruction:
    if isinstance(item, list):
        operation, arguments = item
        return TEXT.read(operation), several(WHOLE).read(arguments)
    return item if isinstance(item, str) else (_CURVE if isinstance(item, dict) else REAL).read(item)


def _written(item: Instruction) -> Any:
    return _CURVE.write(item) if isinstance(item, Curve) else item


_FORMULA = record(Formula, code=several(Codec(_written, _instruction)))
_MOTIONS = several(optional(record(parts.AxisMotion, value=_FORMULA, rate=_FORMULA)))
_PLACE = record(parts.Place, name=optional(TEXT), on_facets=FLAG)
_SITE = record(
    parts.Site,
    material=WHOLE,
    boundary=optional(WHOLE),
    within=optional(TEXT),
    place=optional(_PLACE),
    region=optional(TEXT),
    without=optional(TEXT),
    along=optional(record(parts.Stretch, path=several(several(REAL)), start=REAL, stop=REAL)),
    contact=optional(record(parts.ContactSide, contact=WHOLE, side=one_of(0, 1))),
)
_COEFFICIENT = record(
    parts.Coefficient, key=TEXT, role=Codec(str, Role), site=_SITE, formula=_FORMULA, slope=optional(_FORMULA)
)
_TERM = record(
    parts.Term,
    site=_SITE,
    coefficients=several(_FORMULA),
    derivatives=several(several(several(WHOLE))),
    lumped=FLAG,
    carries=FLAG,
    traces=several(several(one_of(*get_args(parts.Trace)))),
)
_KIND = Codec(lambda kind: kind.name, {kind.name: kind for kind in KINDS}.__getitem__)
_PURPOSE = tagged(
    equation=(InEquation, {}),
    enthalpy=(OnEnthalpy, {"index": WHOLE}),
    output=(ForOutput, {"name": TEXT}),
    gauge=(ForGauge, {"name": TEXT}),
    projection=(ForProjection, {}),
    enclosure=(InEnclosure, {"index": WHOLE}),
    size=(ForSize, {"index": WHOLE}),
    interface=(ForInterface, {"name": TEXT, "side": one_of(0, 1), "enthalpy": optional(WHOLE)}),
)
_OUTPUT = record(
    parts.Output,
    kind=one_of(*get_args(parts.OutputKind)),
    point=several(REAL),
    place=optional(TEXT),
    on_facets=FLAG,
    formula=optional(_FORMULA),
    over_step=optional(_FORMULA),
    over_time=optional(one_of(*get_args(parts.OverTime))),
    since=optional(_FORMULA),
    unit=TEXT,
    tol=optional(REAL),
    of=optional(_FORMULA),
    where=optional(_FORMULA),
    between=several(optional(TEXT)),
    contact=optional(TEXT),
    enclosure=optional(TEXT),
)
# An input's table is not in the header, but among the arrays.
_INPUT = record(
    lambda **keys: Input(table=None, **keys),
    default=optional(_FORMULA),
    default_rate=optional(_FORMULA),
    hold=FLAG,
    low=optional(REAL),
    high=optional(REAL),
    rate=optional(REAL),
)
_FEEDBACK = record(
    feedback.Feedback,
    unknowns=named(
        record(
            feedback.Unknown,
            key=TEXT,
            capacity=_FORMULA,
            gain=_FORMULA,
            initial=_FORMULA,
            is_held=FLAG,
            is_temperature=FLAG,
        )
    ),
    switches=named(record(feedback.Switch, initial=_FORMULA, on=_FORMULA, off=_FORMULA)),
    gauges=several(record(feedback.Gauge, operator=TEXT, of_u=FLAG, boundary=optional(WHOLE))),
    accounts=several(
        record(
            feedback.Account,
            key=TEXT,
            term=one_of(*get_args(feedback.AccountTerm)),
            formula=_FORMULA,
            boundary=optional(WHOLE),
        )
    ),
)
_COORDINATES = several(record(parts.Coordinate, formula=_FORMULA, is_angle=FLAG))
_CONTACT = record(
    parts.Contact,
    name=TEXT,
    between=several(_PLACE),
    reach=REAL,
    placement=several(_FORMULA),
    first_reach=REAL,
    slides=FLAG,
    opens=FLAG,
    coordinates=_COORDINATES,
    position=several(_FORMULA),
    biot=REAL,
)
_ENCLOSURE = record(
    parts.Enclosure,
    name=TEXT,
    surfaces=several(WHOLE),
    mirrors=several(TEXT),
    is_open=FLAG,
    patches=optional(WHOLE),
    rays=optional(WHOLE),
    coordinates=_COORDINATES,
    spans=several(several(REAL)),
    position=several(several(_FORMULA)),
)
CASE = record(
    dict,
    title=TEXT,
    parameters=named(record(parts.Parameter, default=REAL, low=REAL, high=REAL, log=FLAG)),
    constants=named(REAL),
    built_in=several(TEXT),
    grid=optional(record(parts.Grid, bounds=several(several(REAL)), counts=several(WHOLE))),
    degree=one_of(1, 2),
    motion=_MOTIONS,
    materials=several(optional(TEXT)),
    boundaries=several(
        record(
            parts.Boundary,
            name=TEXT,
            thermal=FLAG,
            value=optional(_FORMULA),
            displacement=optional(_MOTIONS),
            word=TEXT,
        )
    ),
    operators=named(record(Operator, kind=_KIND, purpose=_PURPOSE, terms=several(_TERM))),
    inputs=("coefficients", several(_COEFFICIENT)),
    nodal=named(_COEFFICIENT),
    initial=optional(_FORMULA),
    exact=several(_FORMULA),
    time=optional(
        record(
            parts.Time,
            start=_FORMULA,
            end=_FORMULA,
            steps=WHOLE,
            scheme=one_of("bdf1", "bdf2"),
            periodic=FLAG,
            starts_steady=FLAG,
            first=optional(_FORMULA),
            tol=optional(REAL),
        )
    ),
    solver=record(
        parts.Solver,
        project=FLAG,
        newton=FLAG,
        tolerance=REAL,
        iterations=optional(WHOLE),
        petsc=named(TEXT),
        stabilize=FLAG,
        lumped=FLAG,
    ),
    outputs=named(_OUTPUT),
    tables=named(ANY),
    given=("inputs", named(_INPUT)),
    curves=named(_CURVE),
    signals=several(record(Signal, formula=_FORMULA, key=TEXT, use=one_of(*get_args(Use)), group=WHOLE)),
    symmetry=optional(record(Symmetry, kind=one_of(*SYMMETRIES), typical_radius=_FORMULA)),
    enthalpies=several(
        record(parts.Enthalpy, function=_FORMULA, key=TEXT, anchor=("reference", _FORMULA), width=optional(_FORMULA))
    ),
    units=record(parts.Units, u=TEXT, length=TEXT, time=TEXT, names=named(TEXT), symbol=TEXT),
    region_initials=several(optional(_FORMULA)),
    feedback=_FEEDBACK,
    contacts=several(_CONTACT),
    enclosures=several(_ENCLOSURE),
    probed_vertices=several(several(WHOLE)),
)
CLOCKS = several(
    optional(
        record(
            Moment,
            readings=several(REAL),
            calendar=one_of(*get_args(Calendar)),
            offset=optional(REAL),
            zone=one_of("", *ZONES),
        )
    )
)
TRAINING = record(
    Training,
    tol=optional(REAL),
    met=optional(FLAG),
    validation_error=optional(REAL),
    estimate_floor=REAL,
    iteration_tol=REAL,
    samples=several(named(REAL)),
    full_solves=WHOLE,
    resumed=WHOLE,
    seconds=named(REAL),
    estimate_factor=REAL,
    outputs=named(
        record(
            OutputRecord,
            tol=optional(REAL),
            error=optional(REAL),
            calibration=record(Calibration, factor=REAL, floor=REAL),
        )
    ),
    u_range=optional(several(REAL)),
    step_range=optional(several(optional(REAL))),
    typical_spread=REAL,
    other_steps=WHOLE,
    follows_strokes=FLAG,
    check_interval=WHOLE,
    mesh_changes=optional(named(REAL)),
    split=WHOLE,
)
