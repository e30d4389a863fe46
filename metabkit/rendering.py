"""How charts are shown in a notebook: with no network, and in a form that reports can export.

Altair's default renderer loads scripts from the web. Its ``mimetype`` renderer names a type that
JupyterLab does not draw and that notebook validation refuses. JupyterLab does ship Vega 5, which
draws what Vega-Lite 6 compiles to, so charts are compiled here, as they are by ``chart.save``.
"""

import sys
from typing import Any

import altair as alt

MIME_TYPE = "application/vnd.vega.v5+json"

# The menu's other entries would send the chart's data to a website.
_ACTIONS = {"export": True, "source": False, "compiled": False, "editor": False}


def enable() -> None:
    """Draw charts this way from now on, unless the user has chosen another renderer."""
    alt.renderers.register("metabkit", render)
    # Colab has no Vega of its own, and is always online.
    if alt.renderers.active == "default" and "google.colab" not in sys.modules:
        alt.renderers.enable("metabkit", **alt.renderers.options)


def render(spec: dict[str, Any], **options: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The data and the metadata of a notebook output that draws a Vega-Lite `spec`."""
    import vl_convert

    vega = vl_convert.vegalite_to_vega(spec)
    vega["$schema"] = "https://vega.github.io/schema/vega/v5.json"
    title = spec.get("title", "untitled")
    title = title.get("text") if isinstance(title, dict) else title
    embed = {"renderer": "svg", "actions": _ACTIONS, **(options.get("embed_options") or {})}
    data = {MIME_TYPE: vega, "text/plain": f"Chart: {title}"}
    return data, {MIME_TYPE: {"embed_options": embed}}
