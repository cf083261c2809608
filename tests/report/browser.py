"""A headless Chromium that a test can click in, driven over the DevTools pipe."""

import base64
import contextlib
import json
import os
import re
import select
import shutil
import subprocess
import sys
import tempfile

import pytest

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--remote-debugging-pipe",
    "--window-size=1160,1000",
]
# Chromium reads its commands from descriptor 3 and answers on 4.
WITH_PIPES = 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1'


class Browser:
    def __init__(self, process):
        self._process = process
        self._unread = b""
        self._count = 0
        self._session = {}
        self._events = []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log"):
            self.call(f"{domain}.enable")

    def _message(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], 120)[0], "Chromium does not answer"
            chunk = os.read(self._process.stdout.fileno(), 1 << 20)
            assert chunk, "Chromium has ended"
            self._unread += chunk
        text, self._unread = self._unread.split(b"\0", 1)
        self._events.append(json.loads(text))
        return self._events[-1]

    def call(self, method, **params):
        self._count += 1
        message = {"id": self._count, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._message()).get("id") != self._count:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def open(self, page):
        self._events.clear()
        self.call("Page.navigate", url=page.as_uri())
        while not any(event.get("method") == "Page.loadEventFired" for event in self._events):
            self._message()

    @property
    def logged(self):
        """All that the page has written to the console, thrown or been refused."""
        kinds = ("Runtime.consoleAPICalled", "Runtime.exceptionThrown", "Log.entryAdded")
        return [event for event in self._events if event.get("method") in kinds]

    def run(self, script):
        answer = self.call("Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def drag(self, selector, right_px=0):
        """Press the mouse in the middle of an element, move it and let go. Without a move, that is a click."""
        box = self.run(
            f"var found = document.querySelector({selector!r}); found.scrollIntoView({{block: 'center'}});"
            " found.getBoundingClientRect().toJSON()"
        )
        x = box["x"] + box["width"] / 2
        y = box["y"] + box["height"] / 2
        for kind, at in (("mousePressed", x), ("mouseMoved", x + right_px), ("mouseReleased", x + right_px)):
            self.call(
                "Input.dispatchMouseEvent", type=kind, x=at, y=y, button="left", buttons=1, clickCount=1
            )

    def screenshot(self, selector, index=0):
        clip = self.run(
            f"var box = document.querySelectorAll({selector!r})[{index}].getBoundingClientRect();"
            " ({x: box.x + scrollX - 8, y: box.y + scrollY - 8, width: box.width + 16, height: box.height + 16, scale: 1})"
        )
        return base64.b64decode(
            self.call("Page.captureScreenshot", clip=clip, captureBeyondViewport=True)["data"]
        )


@contextlib.contextmanager
def chromium():
    program = os.environ.get("TUNER_CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if sys.platform == "win32":
        pytest.skip("needs a POSIX shell to give Chromium its pipes")
    if not program:
        assert not os.environ.get("CI"), "CI installs Chromium"
        pytest.skip("needs Chromium")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = ["sh", "-c", WITH_PIPES, "sh", program, *FLAGS, f"--user-data-dir={profile}"]
        if os.geteuid() == 0:
            command.append("--no-sandbox")
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            try:
                yield Browser(process)
            finally:
                process.terminate()


def rendered(page):
    """The page's DOM after its scripts have run, and what they logged."""
    with chromium() as browser:
        browser.open(page)
        dom = browser.run("document.documentElement.outerHTML")
        return re.sub(r"<script.*?</script>", "", dom, flags=re.DOTALL), browser.logged
