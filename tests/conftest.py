import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Tests run in parallel already, and BLAS threads that wait for a busy core waste it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# With a local copy named, even an empty one, a drafted study file does not download Human-GEM.
os.environ.setdefault("METABKIT_DATA", str(Path(__file__).parent))


@pytest.fixture(scope="session")
def shared():
    """Public data, study files and the original programs' results, kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "studies").is_dir():
        pytest.skip("the public data and reference results are not at ../shared")
    return folder


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium under Playwright, from ``METABKIT_CHROMIUM`` or the PATH."""
    # Playwright keeps an event loop running in this thread, so it lives for one module only.
    names = ("chromium", "chromium-browser", "google-chrome", "chrome")
    found = os.environ.get("METABKIT_CHROMIUM") or next(filter(None, map(shutil.which, names)), "")
    if not found:
        reason = "Chromium is not on the PATH, and METABKIT_CHROMIUM does not name it"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    from playwright.sync_api import sync_playwright

    flags = [
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=found, args=flags)
        yield chromium
        chromium.close()
