import pytest

from tests.report import toy


@pytest.fixture
def toy_page(monkeypatch):
    return toy.install(monkeypatch)
