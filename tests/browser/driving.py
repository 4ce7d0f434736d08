"""Chromium, and a person's moves on the page. The benchmark uses these too."""

import re
import shutil
from contextlib import contextmanager
from urllib.parse import parse_qs, urlencode, urlsplit

from playwright.sync_api import sync_playwright

# Without these, Chromium calls its maker's hosts.
FLAGS = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"


@contextmanager
def chromium(**options):
    """Gives a browser context of a laptop's size."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS.split())
        yield browser.new_context(viewport={"width": 1440, "height": 900}, **options)
        browser.close()


class Visitor:
    """One tab. Each move returns when the page has its answers."""

    def __init__(self, page, url):
        self.page, self.url = page, url

    def open(self, **state):
        self.page.goto("about:blank")
        self.page.goto(f"{self.url}#{urlencode(state, doseq=True)}")
        self.page.wait_for_selector("#workspace:visible, #streams:visible, #blank h2:not(:empty)")
        self.wait()

    def wait(self):
        self.page.wait_for_function("() => !document.querySelector('[aria-busy=true]')")

    def click(self, name, role="button"):
        self.page.get_by_role(role, name=name, exact=True).click()
        self.wait()

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
        self.wait()

    def type_view(self, start, end):
        self.page.fill("#from", start)
        self.page.fill("#to", end)
        self.press("Enter")

    def point(self, fraction, over="#surface", steps=1):
        box = self.page.locator(over).bounding_box()
        self.page.mouse.move(box["x"] + fraction * box["width"], box["y"] + box["height"] / 2, steps=steps)

    def hold(self, start, end, over="#surface"):
        """Drags between two fractions of the width, and keeps the button down."""
        self.point(start, over)
        self.page.mouse.down()
        self.point(end, over, steps=3)
        self.wait()

    def drag(self, start, end, over="#surface"):
        self.hold(start, end, over)
        self.page.mouse.up()
        self.wait()

    def texts(self, selector):
        return self.page.locator(selector).all_text_contents()

    def text(self, selector):
        return self.page.locator(selector).text_content()

    def numbers(self, selector):
        """All numbers in the elements, in order."""
        text = " ".join(self.texts(selector)).replace("\N{MINUS SIGN}", "-").replace(",", "")
        return [float(each) for each in re.findall(r"-?\d*\.?\d+", text)]

    def span(self, name):
        """A span in the URL, as two integers, or None."""
        found = parse_qs(urlsplit(self.page.evaluate("location.href")).fragment).get(name)
        return found and tuple(map(int, found[0].split("_")))
