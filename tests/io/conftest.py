import pytest

from tests.io.helpers import Folder


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)
