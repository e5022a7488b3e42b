import pytest

from tests.deploy.rehearsal import Rehearsal


@pytest.fixture
def rehearsal(tmp_path, spawn):
    return Rehearsal(tmp_path, spawn)
