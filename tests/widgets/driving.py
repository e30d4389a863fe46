"""Working a panel's widgets as a user would, without a browser."""

import html
import re
import shutil

import ipywidgets as widgets

from metabkit import bundled
from metabkit.charts import rendering

QUICK = {
    "normalize": {},
    "icarh": {"draws": 40, "warmup": 40, "chains": 2, "extensions": 0, "permutations": 99},
    "dppca": {"draws": 40, "warmup": 20, "chains": 2, "extensions": 0, "by_group": False},
    "pls": {"resamples": 10, "permutations": 199, "folds": 5, "components": 2},
    "quality": {},
    "changes": {"contrasts": {"drift": {"since": "baseline"}}, "summaries": ["iauc"]},
}


def copy_demo(folder):
    shutil.copytree(bundled.folder("data"), folder, dirs_exist_ok=True)
    return folder / "study.yml"


def walk(widget):
    yield widget
    for child in getattr(widget, "children", ()):
        yield from walk(child)


def find(widget, kind):
    return [own for own in walk(widget) if isinstance(own, kind)]


def editor(panel, name):
    return panel._form.editors[name]


def pick(several, start):
    """Choose the first entry of an editor's menu that starts so."""
    labels = [label for label, _ in several.menu.options]
    several.menu.index = next(i for i, label in enumerate(labels) if label.startswith(start))


def drop(several, value):
    several.chips[repr(value)].click()


def button(panel, start):
    return next(b for b in find(panel, widgets.Button) if b.description.startswith(start))


def press(panel, start):
    found = button(panel, start)
    assert not found.disabled, message(panel)
    found.click()
    if start == "Fit" and (job := panel._job):
        job.wait()


def text(widget):
    """What a reader sees of the text widgets."""
    markup = " ".join(
        own.value for own in find(widget, widgets.HTML) if own.layout.display != "none"
    )
    return html.unescape(re.sub(r"<[^>]*>", " ", markup))


def message(panel):
    return text(panel._message).strip()


def charts(widget):
    outputs = [output for own in find(widget, widgets.Output) for output in own.outputs]
    return [output["data"][rendering.MIME_TYPE] for output in outputs]


def open_prior(panel, name):
    panel._form.tabs.selected_index = panel._form.tabs.titles.index("Priors")
    panel._form.which.value = name
    return editor(panel, name)
