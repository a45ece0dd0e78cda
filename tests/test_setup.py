"""What `make setup` says on a machine that lacks something."""

import shutil
import subprocess

import pytest

from tests.helpers import ROOT


@pytest.mark.parametrize(("present", "advice"), [([], "Install gcc"), (["gcc"], "no Python 3.12 or newer")])
def test_what_is_missing_is_named(present, advice, tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    for tool in ("dirname", *present):
        (tmp_path / tool).symlink_to(shutil.which(tool))
    environment = {"PATH": str(tmp_path), "HOME": str(tmp_path)}
    done = subprocess.run(["/bin/sh", tmp_path / "scripts/setup.sh"], env=environment, capture_output=True, text=True)
    assert done.returncode == 1
    assert advice in done.stderr
    assert not (tmp_path / ".venv").exists()
