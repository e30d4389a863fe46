"""A real JupyterLab, started by ``metabkit lab`` on loopback, and a page that drives it."""

import contextlib
import json
import os
import re
import secrets
import subprocess
import sys
import time
from urllib.parse import urlsplit

import psutil

PATIENCE = 240_000  # milliseconds; a first fit compiles its sampler
_CHART_TEXT = """[...document.querySelectorAll('.mk-sides svg.marks')]
    .find(svg => svg.getClientRects().length)?.textContent"""


@contextlib.contextmanager
def serve(folder, home):
    """Yield the server's address and token. It keeps its settings and its log in `home`."""
    token, runtime = secrets.token_hex(16), home / "runtime"
    places = {
        "JUPYTER_CONFIG_DIR": home / "config",
        "JUPYTER_DATA_DIR": home / "data",
        "JUPYTER_RUNTIME_DIR": runtime,
        "IPYTHONDIR": home / "ipython",
    }
    command = [sys.executable, "-m", "metabkit", "lab", str(folder), "--no-browser", "--allow-root"]
    command += ["--ip=127.0.0.1", "--port=0", f"--IdentityProvider.token={token}"]
    # JupyterLab's own calls home, for updates and for its list of extensions, are switched off.
    command += [
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
        "--LabApp.expose_app_in_browser=True",
    ]
    environment = os.environ | {name: str(path) for name, path in places.items()}
    log = home / "lab.log"
    with log.open("wb") as output:
        server = psutil.Popen(command, env=environment, stdout=output, stderr=subprocess.STDOUT)
    try:
        yield _address(server, runtime, log), token
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            for process in [*server.children(recursive=True), server]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
        server.wait()


def _address(server, runtime, log):
    deadline = time.monotonic() + PATIENCE / 1000
    while server.poll() is None and time.monotonic() < deadline:
        for file in runtime.glob("jpserver-*.json"):
            with contextlib.suppress(json.JSONDecodeError):
                return f"http://127.0.0.1:{json.loads(file.read_text(encoding='utf-8'))['port']}"
        time.sleep(0.2)
    raise AssertionError(f"JupyterLab did not start:\n{log.read_text(encoding='utf-8')}")


def _loosely(text):
    """A pattern for text in a menu, which shows spaces as non-breaking ones."""
    return r"\s".join(map(re.escape, text.split()))


class Notebook:
    """A notebook open in a browser. Requests to other hosts are blocked and kept in `outside`."""

    def __init__(self, browser, server, name, *, width=1280, height=1600):
        address, token = server
        self.outside, self.errors = [], []
        self.page = page = browser.new_page(viewport={"width": width, "height": height})
        page.set_default_timeout(PATIENCE)
        page.route(lambda url: urlsplit(url).hostname != "127.0.0.1", self._block)
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.goto(f"{address}/lab/workspaces/{secrets.token_hex(4)}/tree/{name}?token={token}")
        self.panel = page.locator(".mk-panel").first
        self.wait_for_kernel()

    def wait_for_kernel(self):
        self.page.wait_for_function(
            """() => window.jupyterapp?.shell.currentWidget?.sessionContext
                ?.session?.kernel?.status === 'idle'"""
        )

    def _block(self, route):
        self.outside.append(route.request.url)
        route.abort()

    def run(self, command="notebook:run-all-cells"):
        """Give one of JupyterLab's commands, and wait until its cells have run."""
        self.page.evaluate("name => jupyterapp.commands.execute(name).then(() => {})", command)

    def start(self, command):
        """Give a command, and do not wait."""
        self.page.evaluate("name => void jupyterapp.commands.execute(name)", command)

    def run_cell(self, source):
        self.go_to(source)
        self.run("notebook:run-cell")

    def shown(self, source):
        """The HTML that the first cell holding `source` shows, less its script and style."""
        cells = self.page.evaluate("jupyterapp.shell.currentWidget.model.toJSON().cells")
        cell = next(c for c in cells if c["cell_type"] == "code" and source in c["source"])
        html = "".join(out.get("data", {}).get("text/html", "") for out in cell["outputs"])
        return html.rpartition("</script>")[2]

    def go_to(self, source):
        """Select the first cell that holds `source`, and scroll to it."""
        self.page.evaluate(
            """async source => {
                const notebook = jupyterapp.shell.currentWidget.content;
                notebook.activeCellIndex = notebook.widgets.findIndex(cell =>
                    cell.model.type === 'code' && cell.model.sharedModel.source.includes(source));
                await notebook.scrollToItem(notebook.activeCellIndex, 'start');
            }""",
            source,
        )

    def evaluate(self, expression):
        """The `repr` of an expression in the notebook's kernel."""
        return self.page.evaluate(
            """async value => {
                const kernel = jupyterapp.shell.currentWidget.sessionContext.session.kernel;
                const request = {code: '', allow_stdin: true, user_expressions: {value}};
                const reply = (await kernel.requestExecute(request).done).content;
                return reply.user_expressions.value.data['text/plain'];
            }""",
            expression,
        )

    def outputs(self):
        """The outputs of all cells, as they would be saved."""
        cells = self.page.evaluate("jupyterapp.shell.currentWidget.model.toJSON().cells")
        return [output for cell in cells for output in cell.get("outputs", ())]

    def button(self, text):
        return self.panel.get_by_role("button", name=text, exact=True)

    def tab(self, title):
        self.panel.locator(".lm-TabBar-tab", has_text=title).click()
        self.settle()

    def choose(self, place, start):
        """Choose the entry that starts so, in the first menu under a CSS selector."""
        menu = self.panel.locator(f"{place} select:visible").first
        entry = menu.locator("option").filter(has_text=re.compile(rf"^\s*{_loosely(start)}"))
        menu.select_option(index=entry.first.evaluate("option => option.index"))
        self.settle()

    def settle(self):
        """Wait until the kernel has answered all that was sent to it."""
        self.page.evaluate(
            """async () => {
                const kernel = jupyterapp.shell.currentWidget.sessionContext.session.kernel;
                await kernel.requestIsComplete({code: ''});
            }"""
        )

    def drag(self, setting, position, part=0):
        """Drag a setting's slider to a `position` from 0 to 1."""
        slider = self.panel.locator(f".mk-setting-{setting} .noUi-target").nth(part)
        slider.locator(".noUi-handle").hover()
        track, mouse = slider.bounding_box(), self.page.mouse
        mouse.down()
        mouse.move(track["x"] + position * track["width"], track["y"], steps=4)
        mouse.up()

    def chart_text(self):
        """The words of the chart beside the controls."""
        self.panel.locator(".mk-sides svg.marks:visible").wait_for()
        return self.page.evaluate(_CHART_TEXT)

    def wait_for_other_chart(self, text):
        self.page.wait_for_function(f"old => ({_CHART_TEXT} || old) !== old", arg=text)

    def clipped(self):
        """The texts in the panel that do not fit their boxes."""
        return self.panel.evaluate(
            """panel => [...panel.querySelectorAll(
                'button, input[type=text], label, .lm-TabBar-tabLabel, .widget-html-content')]
                .filter(e => e.offsetParent && e.scrollWidth > e.clientWidth + 1)
                .map(e => e.value || e.textContent)"""
        )

    def close(self):
        self.page.evaluate("jupyterapp.serviceManager.sessions.shutdownAll()")
        self.page.close()
