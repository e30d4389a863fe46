"""How charts are shown in a notebook: with no network, and in a form that reports can export.

Altair's default renderer loads scripts from the web. Its ``mimetype`` renderer names a type that
JupyterLab does not draw and that notebook validation refuses. JupyterLab does ship Vega 5, which
draws what Vega-Lite 6 compiles to, so charts are compiled here, as they are by ``chart.save``.

The compiler's JavaScript engine reserves tens of gigabytes of addresses, and ends the process if it
cannot. Where addresses are limited, and in the runner's kernels, the browser compiles instead: a
report with its own Vega-Lite 6, and JupyterLab with its older Vega-Lite 5.
"""

import re
import sys
from typing import Any

import altair as alt

from metabkit.core.parallel import address_limit

MIME_TYPE = "application/vnd.vega.v5+json"
LITE_MIME_TYPE = "application/vnd.vegalite.v5+json"

# The menu's other entries would send the chart's data to a website.
_ACTIONS = {"export": True, "source": False, "compiled": False, "editor": False}


def enable(**options: Any) -> None:
    """Draw charts this way from now on, unless the user has chosen another renderer."""
    alt.renderers.register("metabkit", render)
    # Colab has no Vega of its own, and is always online.
    if alt.renderers.active == "default" and "google.colab" not in sys.modules:
        alt.renderers.enable("metabkit", **alt.renderers.options | options)


def render(
    spec: dict[str, Any], *, compiled: bool = True, **options: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The data and the metadata of a notebook output that draws a Vega-Lite `spec`."""
    if compiled and address_limit() is None:
        import vl_convert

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
    name = re.sub(r"[\W_]+", "-", str(title)).strip("-")[:80] or "chart"
    embed = {"renderer": "svg", "actions": _ACTIONS, "downloadFileName": name}
    embed |= options.get("embed_options") or {}
    return {kind: chart, "text/plain": f"Chart: {title}"}, {kind: {"embed_options": embed}}
