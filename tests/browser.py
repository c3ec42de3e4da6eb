"""Headless Chromium with no network, for the tests and the benchmark of reports."""

import os
import shutil
from contextlib import contextmanager

from selenium import webdriver
from selenium.webdriver.support.ui import WebDriverWait

_FLAGS = (
    "headless disable-gpu no-first-run disable-quic disable-background-networking disable-component-update "
    "disable-sync hide-scrollbars window-size=1100,900"
)
_IS_DRAWN = "return [...document.querySelectorAll('.map')].every((map) => map.chart)"


def is_installed():
    return bool(shutil.which("chromium") and shutil.which("chromedriver"))


@contextmanager
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0  # Its sandbox cannot start as root.
    for flag in _FLAGS.split() + ["no-sandbox"] * is_root:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        browser.set_network_conditions(offline=True, latency=0, throughput=0)
        yield browser


def resize(browser, width, height=900):
    """A narrow screen is a phone's, with touch."""
    is_phone = width < 600
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": is_phone}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": is_phone})


def show(browser, path):
    """Open the report, and wait until its maps are drawn."""
    browser.get(path.resolve().as_uri())
    WebDriverWait(browser, 60, 0.05).until(lambda _: browser.execute_script(_IS_DRAWN))
