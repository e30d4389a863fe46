"""Redraw the manual's pictures from the folder that ``metabkit demo`` wrote.

``make gallery`` runs both. Each chart is made by the call that stands above it in docs/gallery.md,
so a new picture needs only its entry there. The screenshot of the index needs Chromium.
"""

import io
import os
import re
import shutil
import sys
from pathlib import Path

import vl_convert
from PIL import Image
from playwright.sync_api import sync_playwright

import metabkit as mk
from metabkit.core.analysis import ANALYSES

DOCS = Path(__file__).resolve().parents[1] / "docs"
ENTRY = re.compile(r"^`(.+)`\n\n!\[.*\]\((gallery/.+\.png)\)$", re.MULTILINE)
WIDEST = 1100  # pixels


def save_small(png: bytes, path: Path) -> None:
    """With a palette, which takes a third of the space."""
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.thumbnail((WIDEST, image.height))
    image.quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def screenshot(page_file: Path) -> bytes:
    chromium = os.environ.get("METABKIT_CHROMIUM") or shutil.which("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": WIDEST, "height": 835})
        page.goto(page_file.resolve().as_uri())
        page.wait_for_selector("svg")
        return page.screenshot()


def main(reports: Path) -> None:
    names = {name: getattr(mk, name).load(reports / name) for name in ANALYSES}
    names["study"] = names["changes"].study
    for call, picture in ENTRY.findall((DOCS / "gallery.md").read_text(encoding="utf-8")):
        chart = eval(call, names)
        save_small(vl_convert.vegalite_to_png(chart.to_dict()), DOCS / picture)
    save_small(screenshot(reports / "index.html"), DOCS / "report.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
