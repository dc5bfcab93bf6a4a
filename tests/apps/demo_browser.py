"""Uses the demo page in a browser as a person would."""

import contextlib
import copy
import json
import time

from tests.interop.browsers import TIMEOUT, Chromium, Firefox

_KEY_CODES = {"Tab": 9, "Enter": 13, "ArrowLeft": 37, "ArrowRight": 39}


class DemoPage:
    def until(self, condition):
        """Polls from outside, since a test may stop the page's timers or speed them up."""
        deadline = time.monotonic() + TIMEOUT
        while not (found := self.evaluate(condition)):
            assert time.monotonic() < deadline, self.evaluate("document.body.innerText")
            time.sleep(0.05)
        return found

    def texts(self, selector):
        return self.evaluate(f"{_all(selector)}.map((each) => each.textContent)")

    def until_text(self, selector, text):
        """Wait until one of these elements has this text."""
        self.until(f"{_all(selector)}.some((each) => each.textContent === {json.dumps(text)})")

    def click(self, selector):
        self.evaluate(f"{_all(selector)}[0].click()")

    def path(self):
        """Wait for a session, and return the carriage and dialect that are drawn on each hop."""
        self.until("document.querySelector('[data-state=connected] .hop[data-over]') !== null")
        return self.texts(".hop p > *")

    def problem(self, title):
        """Wait for a problem with this title, and return all that is then visible of it."""
        return self.until(
            f"!problem.hidden && problem.querySelector('h2').textContent === {json.dumps(title)}"
            " && problem.innerText"
        )

    def result(self, action):
        """Wait for what is written under a button."""
        return self.until(f"document.querySelector('output[for={action}]').textContent")

    def do(self, action):
        self.click(f"#{action}")
        return self.result(action)

    def try_everything(self):
        for message in ("", '<img src=x onerror="alert(1)"> ünï'):
            self.evaluate(f"document.querySelector('#message').value = {json.dumps(message)}")
            for action in ("bidi", "uni", "datagram"):
                assert self.do(action) == f"“{message}”"
        assert self.do("reset") == "Sent code 42, got 42 back"


class DemoFirefox(DemoPage, Firefox):
    pass


class DemoBrowser(DemoPage, Chromium):
    @contextlib.contextmanager
    def new_tab(self):
        """Yield a browser that acts in a new tab. Whatever is emulated there ends with it."""
        target, tab = self.command("Target.createTarget", url="about:blank"), copy.copy(self)
        tab._tab = self.command("Target.attachToTarget", **target, flatten=True)
        try:
            tab.evaluate("document.readyState == 'complete' || new Promise((f) => (onload = f))")
            tab.command("Page.enable")
            yield tab
        finally:
            self.command("Target.closeTarget", **target)

    def press(self, key):
        """Press a key, and return the id or value of what has the focus afterwards."""
        event = {"key": key, "windowsVirtualKeyCode": _KEY_CODES[key]}
        text = "\r" if key == "Enter" else ""
        self.command("Input.dispatchKeyEvent", type="keyDown", text=text, **event)
        self.command("Input.dispatchKeyEvent", type="keyUp", **event)
        return self.focused()

    def focused(self):
        return self.evaluate("document.activeElement.id || document.activeElement.value")

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.command("Emulation.setDeviceMetricsOverride", **size)

    def emulate(self, scheme, forced_colours=False):
        forced = "active" if forced_colours else "none"
        media = {"prefers-color-scheme": scheme, "forced-colors": forced}
        features = [{"name": name, "value": value} for name, value in media.items()]
        self.command("Emulation.setEmulatedMedia", features=features)

    def skip(self, seconds):
        """Let the page's clock run ahead by so much, and then stop it."""
        self.events.clear()
        self.command("Emulation.setVirtualTimePolicy", policy="advance", budget=1000 * seconds)
        while not any(e.get("method") == "Emulation.virtualTimeBudgetExpired" for e in self.events):
            self.events.append(json.loads(self._socket.recv(TIMEOUT)))


def _all(selector):
    return f"[...document.querySelectorAll({json.dumps(selector)})]"
