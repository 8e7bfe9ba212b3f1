"""Headless Chromium. SCREENSHOTS names a folder to keep pictures in."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import expect, sync_playwright


@contextmanager
def new_page(root):
    """A page that must load nothing from outside `root`, and meet no error in a script."""
    chromium = shutil.which("chromium")
    assert chromium, "install Debian's chromium"

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(viewport={"width": 1100, "height": 600})
        page.set_default_timeout(60_000)
        expect.set_options(timeout=60_000)

        trouble = []
        page.on("request", lambda request: request.url.startswith((root, "blob:")) or trouble.append(request.url))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("console", lambda message: "Content Security Policy" in message.text and trouble.append(message.text))
        yield page
        assert not trouble


def keep(page, name):
    if "SCREENSHOTS" in os.environ:
        page.screenshot(path=Path(os.environ["SCREENSHOTS"]) / name, full_page=True)
