"""Uses the demo page in Chromium as a person would."""

import json

from tests.interop.browsers import Chromium

_UNTIL = """new Promise((resolve, reject) => {
  const look = () => { const found = %s; found ? resolve(found) : setTimeout(look, 20) }
  setTimeout(() => reject(new Error('the page says: ' + document.body.innerText)), 60000)
  look()
})"""


class DemoBrowser(Chromium):
    def until(self, condition):
        return self.evaluate(_UNTIL % condition)

    def texts(self, selector):
        elements = f"document.querySelectorAll({json.dumps(selector)})"
        return self.evaluate(f"[...{elements}].map((each) => each.textContent)")

    def click(self, selector):
        self.evaluate(f"document.querySelector({json.dumps(selector)}).click()")

    def path(self):
        """Wait for a session, and return the carriage and dialect that are drawn on each hop."""
        self.until("document.body.dataset.state == 'connected'")
        return self.texts(".hop p > *")

    def problem(self):
        """Wait for a problem, and return its title, advice and detail."""
        self.until("!document.querySelector('#problem').hidden")
        return self.texts("#problem h2, #problem p")

    def do(self, action):
        """Press a button, and return what the activity list then says."""
        self.evaluate("document.querySelector('#activity').replaceChildren()")
        self.click(f"#{action}")
        return self.until("document.querySelector('#activity span')?.textContent")

    def try_everything(self):
        message = '<img src=x onerror="alert(1)"> ünï'
        self.evaluate(f"document.querySelector('#message').value = {json.dumps(message)}")
        for action in ("bidi", "uni", "datagram"):
            assert self.do(action) == f"“{message}”"
        assert self.do("reset") == "Sent code 42, got 42 back"
