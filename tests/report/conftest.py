import sys
from dataclasses import dataclass, field
from typing import Any

import pytest

from metabkit.cli import main
from tests.report.support import Ended, write_study


@pytest.fixture
def metabkit(monkeypatch, capsys):
    """Run the command line in this process."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["metabkit", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_:
            main()
        return Ended(exit_.value.code or 0, *capsys.readouterr())

    return call


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path / "study")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@dataclass
class Visit:
    page: Any
    requests: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


@pytest.fixture
def visit(browser):
    """Open a file, wait for its charts, and note what it requested and what went wrong."""
    context = browser.new_context(offline=True, viewport={"width": 1280, "height": 900})
    context.set_default_timeout(120_000)

    def open_(path):
        seen = Visit(context.new_page())
        local = (path.as_uri(), "data:", "blob:")
        seen.page.on("request", lambda r: r.url.startswith(local) or seen.requests.append(r.url))
        seen.page.on("console", lambda m: m.type == "error" and seen.errors.append(m.text))
        seen.page.on("pageerror", lambda error: seen.errors.append(str(error)))
        seen.page.goto(path.as_uri())
        seen.page.wait_for_function("!document.querySelector('.mk-chart:not([data-state])')")
        return seen

    yield open_
    context.close()
