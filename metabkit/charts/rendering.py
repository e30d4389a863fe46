"""How charts are shown in a notebook: with no network, and in a form that reports can export.

Altair's default renderer loads scripts from the web. Its ``mimetype`` renderer names a type that
JupyterLab does not draw and that notebook validation refuses. JupyterLab does ship Vega 5, which
draws what Vega-Lite 6 compiles to, so charts are compiled here, as they are by ``chart.save``.

The compiler's JavaScript engine reserves tens of gigabytes of addresses, and ends the process if it
cannot. Where addresses are limited, and in the runner's kernels, the browser compiles instead: a
report with its own Vega-Lite 6, and JupyterLab with its older Vega-Lite 5. An image is then made in
a process of its own.
"""

import functools
import pickle
import re
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import altair as alt
import vl_convert

from metabkit.core.errors import InputError
from metabkit.core.parallel import address_limit

MIME_TYPE = "application/vnd.vega.v5+json"
LITE_MIME_TYPE = "application/vnd.vegalite.v5+json"

# The menu's other entries would send the chart's data to a website.
_ACTIONS = {"export": True, "source": False, "compiled": False, "editor": False}
_CONVERT = """
import pickle, sys, vl_convert
name, arguments, options = pickle.load(sys.stdin.buffer)
pickle.dump(getattr(vl_convert, name)(*arguments, **options), sys.stdout.buffer)
"""


def _guarded(convert: Callable[..., Any]) -> Callable[..., Any]:
    """One of the functions behind ``chart.save``, made unable to end this process."""

    @functools.wraps(convert)
    def guarded(*arguments: Any, **options: Any) -> Any:
        if address_limit() is None:
            return convert(*arguments, **options)
        task = pickle.dumps((convert.__name__, arguments, options))
        done = subprocess.run([sys.executable, "-c", _CONVERT], input=task, capture_output=True)
        if done.returncode:
            raise InputError(
                "The chart could not be saved as an image: that needs more address space than "
                "ulimit allows here. Use the buttons beside it in JupyterLab or in the report, or "
                "save it as .json."
            )
        return pickle.loads(done.stdout)

    return guarded


for _format in ("png", "svg", "pdf", "vega"):
    _name = f"vegalite_to_{_format}"
    setattr(vl_convert, _name, _guarded(getattr(vl_convert, _name)))


def enable(**options: Any) -> None:
    """Draw charts this way from now on, unless the user has chosen another renderer."""
    alt.renderers.register("metabkit", render)
    # Colab has no Vega of its own, and is always online.
    if alt.renderers.active in ("default", "metabkit") and "google.colab" not in sys.modules:
        alt.renderers.enable("metabkit", **alt.renderers.options | options)


def render(
    spec: dict[str, Any], *, compiled: bool = True, **options: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The data and the metadata of a notebook output that draws a Vega-Lite `spec`."""
    if compiled and address_limit() is None:
        kind = MIME_TYPE
        language = "vega"
        chart = vl_convert.vegalite_to_vega(spec)
    else:
        kind = LITE_MIME_TYPE
        language = "vega-lite"
        chart = dict(spec)
    chart["$schema"] = f"https://vega.github.io/schema/{language}/v5.json"
    title = spec.get("title", "untitled")
    title = title.get("text") if isinstance(title, dict) else title
    title = " ".join(title) if isinstance(title, list) else title
    name = re.sub(r"[\W_]+", "-", str(title)).strip("-")[:80] or "chart"
    embed = {"renderer": "svg", "actions": _ACTIONS, "downloadFileName": name}
    embed |= options.get("embed_options") or {}
    return {kind: chart, "text/plain": f"Chart: {title}"}, {kind: {"embed_options": embed}}
