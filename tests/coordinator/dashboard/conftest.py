import pytest
from playwright.sync_api import expect
from rigs.page import chromium
from support import require

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    require("chromium")
    with chromium() as browser:
        yield browser
