"""An executed notebook as one HTML file that needs no network."""

import contextlib
import json
import re
from collections.abc import Collection, Mapping
from functools import cache
from html import escape, unescape
from importlib import metadata
from typing import Any
from urllib.parse import quote

import mistune
from markupsafe import Markup
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

from metabkit.pathways.cache import cache_folder
from metabkit.report import folders, pages
from metabkit.report.display import notebook_assets

# The closing section shows the settings, and the parameters hold paths of this machine.
_LEFT_OUT = {"lab-only", "parameters", "injected-parameters"}
_CHART = re.compile(r"application/vnd\.(vega|vegalite)\.v\d+\+json")
_COLOURS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_SOURCE_FOLDER = re.compile(r"^(?:[A-Za-z]:)?[\\/].*[\\/](?=[^\\/]+\.py:\d+)", re.MULTILINE)
_END = "\n// End of Vega."

_markdown = mistune.create_markdown(escape=False, plugins=["table", "strikethrough"])


def report_html(
    notebook: Mapping[str, Any],
    *,
    analysis: str,
    title: str,
    simulated: bool,
    files: Collection[str] = (),
) -> str:
    """The report of an executed notebook. Tables link to those of `files` that they name."""
    blocks: list[str] = []
    setup: list[str] = []
    for cell in notebook["cells"]:
        if _LEFT_OUT.intersection(cell["metadata"].get("tags", ())) or not cell["source"].strip():
            continue
        if cell["cell_type"] == "markdown":
            blocks.append(_prose(cell))
        elif cell["cell_type"] == "code":
            shown = "".join(map(_output, cell["outputs"]))
            html = pages.render_page(
                "cell.html",
                shown=Markup(shown),
                code=Markup(highlight(cell["source"], PythonLexer(), HtmlFormatter(nowrap=True))),
                messages=_messages(cell["outputs"]),
            )
            # Code that shows nothing waits at the end, so that the findings come first.
            (blocks if shown or blocks else setup).append(html)
    body, contents = _name_sections(_link_files("\n".join(blocks), files))
    return pages.render_page(
        "report.html",
        analysis=analysis,
        title=title,
        simulated=simulated,
        body=Markup(body),
        setup=Markup("".join(setup)),
        contents=contents,
        vega=Markup(_vega()) if 'class="mk-chart"' in body else "",
    )


@cache
def _vega() -> str:
    """Vega and Vega-Lite as one script. Bundling takes seconds, so a copy is kept if it can be."""
    kept = cache_folder() / f"vega-{metadata.version('vl-convert-python')}.js"
    with contextlib.suppress(OSError, ValueError):
        if (script := kept.read_text(encoding="utf-8")).endswith(_END):
            return script
    import vl_convert

    # Given a snippet, vl_convert does not start its JavaScript engine, which `ulimit -v` kills.
    bundle = vl_convert.javascript_bundle("window.vegaEmbed = vegaEmbed;")
    script = bundle.replace("</script", r"<\/script") + _END
    with contextlib.suppress(OSError):
        kept.parent.mkdir(parents=True, exist_ok=True)
        folders.write_text(kept, script)
    return script


def _prose(cell: Mapping[str, Any]) -> str:
    source = cell["source"]
    for name, attached in cell.get("attachments", {}).items():
        kind, content = next(iter(attached.items()))
        for spelling in (name, quote(name)):
            source = source.replace(f"attachment:{spelling}", f"data:{kind};base64,{content}")
    return str(_markdown(source))


def _output(output: Mapping[str, Any]) -> str:
    if output["output_type"] == "stream":
        return _preformatted(output["text"]) if output["name"] == "stdout" else ""
    data = output.get("data", {})
    for kind, spec in data.items():
        if match := _CHART.fullmatch(kind):
            text = json.dumps(spec, ensure_ascii=False, separators=(",", ":"))
            return pages.render_page(
                "chart.html",
                mode="vega" if match[1] == "vega" else "vega-lite",
                spec=Markup(text.replace("<", r"\u003c")),
            )
    if "application/vnd.jupyter.widget-view+json" in data:
        return ""
    if "text/html" in data:
        html = data["text/html"].removeprefix(notebook_assets())
        return f'<div class="output">{html}</div>'
    if "text/markdown" in data:
        return str(_markdown(data["text/markdown"]))
    if "image/svg+xml" in data:
        return f'<img alt="Figure" src="data:image/svg+xml,{quote(data["image/svg+xml"])}">'
    for kind in ("image/png", "image/jpeg", "image/gif"):
        if kind in data:
            return f'<img alt="Figure" src="data:{kind};base64,{escape(data[kind].strip())}">'
    return _preformatted(data.get("text/plain", ""))


def _preformatted(text: str) -> str:
    return f"<pre>{escape(_COLOURS.sub('', text))}</pre>" if text.strip() else ""


def _messages(outputs: list[Mapping[str, Any]]) -> str:
    """What a cell wrote to stderr, less the folders that Python's warnings name."""
    text = "".join(output["text"] for output in outputs if output.get("name") == "stderr")
    return _SOURCE_FOLDER.sub("", _COLOURS.sub("", text)).strip()


def _link_files(body: str, files: Collection[str]) -> str:
    for name in files:
        link = f'<a href="{quote(name)}">{escape(name)}</a>'
        body = body.replace(f'<span class="mk-file">{Markup.escape(name)}</span>', link)
    return body


def _name_sections(body: str) -> tuple[str, dict[str, str]]:
    """Give each second-level heading an id. Returns the body and each id's heading."""
    contents: dict[str, str] = {}

    def name(match: re.Match[str]) -> str:
        text = unescape(re.sub(r"<[^>]*>", "", match[1]))
        anchor = re.sub(r"\W+", "-", text.lower()).strip("-") or "section"
        if anchor in contents:
            anchor += f"-{len(contents)}"
        contents[anchor] = text
        return f'<h2 id="{anchor}">{match[1]}</h2>'

    return re.sub(r"<h2>(.*?)</h2>", name, body), contents
