import contextlib
import io
import json
import re
import warnings
import zipfile

import numpy as np
import pytest

from ale_heat import InputError, SolveError, load_model
from ale_heat.modelfile.format import VERSION
from tests.helpers import ROOT


def rewritten(source, target, **members):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            array = members.get(name.removesuffix(".npy"))
            buffer = io.BytesIO()
            if array is not None:
                np.save(buffer, array)
            new.writestr(name, buffer.getvalue() or old.read(name))
    return target


def test_damaged_files(rod_file, tmp_path):
    data, path = rod_file.read_bytes(), tmp_path / "bad.rom"
    with zipfile.ZipFile(rod_file) as archive:
        inside = archive.getinfo("basis.npy").header_offset + 1000
    for bad in (b"", data[:100], data[:-30], data[:inside] + b"12345678" + data[inside + 8 :]):
        path.write_bytes(bad)
        with pytest.raises(InputError, match=r"bad.rom .*truncated or damaged"):
            load_model(path)
    for members in (
        {"basis": np.array([print], dtype=object)},
        {"basis": np.zeros((3, 3))},
        {"mesh/cells": np.full((100, 2), 999)},
    ):
        with pytest.raises(InputError, match="damaged"):
            load_model(rewritten(rod_file, path, **members))
    with pytest.raises(InputError, match=r"too large.*limit"):
        load_model(rewritten(rod_file, path, basis=np.zeros(2**24)))


def misshapen(array):
    yield from (array[None], array[..., None], array[:0], array[:-1], array[..., :-1], array.ravel()[:1].reshape(()))
    yield from (np.concatenate([array, array]), np.concatenate([array, array], axis=-1))
    yield from (array + 10**6, -1 - array, array.astype(float)) if array.dtype.kind == "i" else (array * np.nan,)


@pytest.mark.parametrize("version", [*(pytest.param(each, marks=pytest.mark.slow) for each in (1, 2, 3)), 4])
def test_no_misshapen_array_reaches_compiled_code(version, tmp_path):
    """Each is refused. Only a list that any length will do for may open, and then the model must run."""
    source, path = ROOT / f"tests/formats/model-{version}.rom", tmp_path / "bad.rom"
    any_length = (
        r"singular_values|lookouts|levels|landmarks|^mesh/(boundaries|regions|exterior|cells)|^inputs|anchors|points$"
    )
    with np.load(source) as archive:
        arrays = {name: archive[name] for name in archive if name != "header" and archive[name].size}
    for name, array in arrays.items():
        for bad in misshapen(array):
            try:
                model = load_model(rewritten(source, path, **{name: bad}))
            except InputError as error:
                assert "damaged" in str(error)
                continue
            is_stack = name in ("norm", "cubatures/0/weights") and len(bad) and bad.shape[1:] == array.shape[1:]
            assert re.search(any_length, name) or is_stack, (name, bad.shape)
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError, SolveError):
                assert model.solve().error_estimate == model.solve().error_estimate


def test_a_newer_format_asks_for_an_upgrade(rod_file, tmp_path):
    header = json.loads(np.load(rod_file)["header"].tobytes()) | {"version": VERSION + 1}
    with pytest.raises(InputError, match="Upgrade"):
        load_model(
            rewritten(rod_file, tmp_path / "new.rom", header=np.frombuffer(json.dumps(header).encode(), np.uint8))
        )


def test_a_released_file_is_written_again_whole(tmp_path):
    source = ROOT / "tests/formats/model-1.rom"
    load_model(source).save(tmp_path / "again.rom")
    with np.load(source) as before, np.load(tmp_path / "again.rom") as after:
        old, new = (json.loads(each["header"].tobytes()) for each in (before, after))
        assert old["case"]["tables"] == new["case"]["tables"]
        assert old["training"] == {key: new["training"][key] for key in old["training"]}
        assert all(np.array_equal(before[name], after[name]) for name in set(before) - {"header"})
    np.testing.assert_equal(*(load_model(path).solve().outputs for path in (source, tmp_path / "again.rom")))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"degree": 1', '"degree": 3'),
        ('"steps": 40', '"steps": "40"'),
        ('"multiply"', '"system"'),
        ('"heater", ', '"%v1 = call", '),
        ('"material": 0', '"material": 7'),
        ('"point": [0.5]', '"point": [0.5, 1]'),
    ],
)
def test_a_header_that_does_not_fit_is_refused(rod_file, old, new, tmp_path):
    text = np.load(rod_file)["header"].tobytes().decode()
    assert old in text
    with pytest.raises(InputError, match="damaged"):
        load_model(
            rewritten(rod_file, tmp_path / "bad.rom", header=np.frombuffer(text.replace(old, new).encode(), np.uint8))
        )
