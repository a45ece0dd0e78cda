import pytest

import ale_heat
from tests.twin.bodies import BLOCK, WALL


@pytest.fixture(scope="session")
def block():
    return ale_heat.train(BLOCK, modes=8, samples=6)


@pytest.fixture(scope="session")
def block_file(block, tmp_path_factory):
    block.save(path := tmp_path_factory.mktemp("twin") / "block.rom")
    return path


@pytest.fixture(scope="session")
def wall():
    return ale_heat.train(WALL, modes=2, samples=6)
