"""Bringing the header of an earlier model file up to the present version."""

from typing import Any

from ale_heat.case import parts


def migrated(header: dict[str, Any]) -> dict[str, Any]:
    """The header with the keys that later versions added."""
    case = header["case"]
    if header["version"] < 2:
        terms = [term for operator in case["operators"].values() for term in operator["terms"]]
        for item in (*terms, *case["inputs"], *case["nodal"].values()):
            item["site"]["place"] = None
        for output in case["outputs"].values():
            output |= dict.fromkeys(("formula", "over_step", "over_time", "since")) | {"unit": ""}
        case |= {"given": {}, "curves": {}, "signals": [], "symmetry": None, "units": vars(parts.Units())}
        for term in terms:
            term |= {"derivatives": [], "lumped": False, "carries": False}
        case["solver"] |= {"stabilize": False, "lumped": False}
        case |= {"enthalpies": [], "time": case["time"] and case["time"] | {"periodic": False}}
        header["extremes"] = []
    if header["version"] < 3:
        for output in case["outputs"].values():
            output["tol"] = None
        header["cubatures"] = []
        header["training"] |= {"estimate_factor": 1.0, "outputs": {}, "u_range": None, "step_range": None}
        header["training"] |= {"typical_spread": 0.0, "other_steps": 0}
    if header["version"] < 4:
        header["training"]["follows_strokes"] = False
    if header["version"] < 5:
        header["clocks"] = [None] * len(case["given"])
    if header["version"] < 6:
        for name, operator in case["operators"].items():
            operator |= _kind_and_purpose(name)
        for item in (*case["inputs"], *case["nodal"].values()):
            item |= _role_and_key(item["key"])
    if header["version"] < 7:
        terms = [term for operator in case["operators"].values() for term in operator["terms"]]
        for item in (*terms, *case["inputs"], *case["nodal"].values()):
            item["site"] |= {"region": None, "without": None}
        for output in case["outputs"].values():
            output |= {"of": None, "where": None, "between": []}
        for boundary in case["boundaries"]:
            boundary["word"] = "value"
        case |= {"region_initials": [], "time": case["time"] and case["time"] | {"starts_steady": False}}
        case["units"]["symbol"], header["fields"] = "u", {}
    if header["version"] < 8:
        header["training"]["check_interval"] = 1
    if header["version"] < 9:
        case["time"] = case["time"] and case["time"] | {"first": None, "tol": None}
        header["training"]["mesh_changes"] = None
    if header["version"] < 10:
        terms = [term for operator in case["operators"].values() for term in operator["terms"]]
        for item in (*terms, *case["inputs"], *case["nodal"].values()):
            item["site"]["along"] = None
        case["feedback"] = {"unknowns": {}, "switches": {}, "gauges": [], "accounts": []}
    if header["version"] < 11:
        terms = [term for operator in case["operators"].values() for term in operator["terms"]]
        for item in (*terms, *case["inputs"], *case["nodal"].values()):
            item["site"]["contact"] = None
        for term in terms:
            term["traces"] = []
        for output in case["outputs"].values():
            output["contact"] = None
        case["contacts"] = []
    if header["version"] < 12:
        for output in case["outputs"].values():
            output["enclosure"] = None
        for gauge in case["feedback"]["gauges"]:
            gauge["boundary"] = None
        case["enclosures"] = []
    if header["version"] < 13:
        case["probed_vertices"], header["training"]["split"], header["excerpt"] = [], 1, None
    return header


def _kind_and_purpose(name: str) -> dict[str, Any]:
    """Before version 6, an operator had only its name to say what it is."""
    prefix, _, kind = name.rpartition(".")
    tag, _, which = prefix.partition(".")
    if tag == "enthalpy":
        return {"kind": kind, "purpose": {"tag": "enthalpy", "index": int(which)}}
    if tag == "outputs":
        return {"kind": kind, "purpose": {"tag": "output", "name": which}}
    return {"kind": kind, "purpose": {"tag": tag or "equation"}}


def _role_and_key(key: str) -> dict[str, str]:
    """Before version 6, a coefficient's role was the last word of its key, as in `equation.diffusion[0][1]`."""
    parent, _, last = key.rpartition(".")
    word, *places = last.split("[")
    if places == ["determinant]"]:
        return {"role": "minor"}
    if len(set(places)) > 1:
        return {"role": "off_diagonal"}
    if word == "obliqueness":
        return {"role": word, "key": parent}
    return {"role": "latent_heat" if word == "heat" else word}
