"""A file's tests share one browser and one server. No wider scope will do: Playwright keeps an event loop running."""

import shutil

import pytest

from tests.browser import works
from tests.browser.driving import Visitor, chromium
from tests.web.serving import serving
from zoomsvd_stream import Store


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("needs chromium on the PATH")
    with chromium(timezone_id="Europe/Berlin", permissions=["clipboard-read", "clipboard-write"]) as context:
        yield context


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("page") / "store"


@pytest.fixture(scope="module")
def store(folder):
    with Store(folder) as opened:
        works.fill(opened)
        yield opened


@pytest.fixture(scope="module")
def site(store, folder):
    with serving(folder) as running:
        yield running


@pytest.fixture
def visitor(browser, site):
    """Fails the test on an error in the console, or a request to another host.

    Chromium logs each failed request. A test that causes some names them in its `expected_errors`.
    """
    page, errors, requests = browser.new_page(), [], []
    page.on("console", lambda message: message.type in ("error", "warning") and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(error.stack))
    page.on("request", lambda sent: requests.append(sent.url))
    visitor = Visitor(page, site.url)
    visitor.expected_errors = []
    yield visitor
    page.close()
    assert [error for error in errors if not any(each in error for each in visitor.expected_errors)] == []
    assert requests
    assert [url for url in requests if not url.startswith((site.url, visitor.url))] == []
