"""The page of `coupledrom serve`, in Chromium."""

import shutil

import pytest
import requests
from selenium.common import StaleElementReferenceException
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait
from support import AWKWARD, chromium

pytestmark = pytest.mark.skipif(not shutil.which("chromedriver"), reason="It needs chromium and chromedriver.")


@pytest.fixture(scope="module")
def browser():
    with chromium() as own:
        yield own


def text(browser, selector):
    return " ".join(one.text for one in browser.find_elements("css selector", selector))


def until(browser, condition):
    return WebDriverWait(browser, 60, 0.05, [StaleElementReferenceException]).until(lambda _: condition())


def opened(browser, url):
    browser.get(url)
    until(browser, lambda: text(browser, ".value, #warning").strip())


def press(browser, *keys):
    ActionChains(browser).send_keys(*keys).perform()


def tab_to(browser, name):
    for _ in range(40):
        press(browser, Keys.TAB)
        if browser.switch_to.active_element.accessible_name == name:
            return
    pytest.fail(f"The keyboard does not reach {name}.")


def test_a_keyboard_changes_pins_shares_and_downloads_a_setting(browser, shelf, shelf_url):
    def shows(depth):
        expected = float(shelf({"load": [1.0] * 14, "depth [m]": depth, "ribs": 2, "material": "oak"})[AWKWARD])
        return until(browser, lambda: abs(float(text(browser, ".value") or 0) - expected) < 0.06)

    opened(browser, f"{shelf_url}/?material=oak&ribs=2")
    assert (
        shows(1.0) and "likely" in text(browser, ".numbers") and browser.find_elements("css selector", "main path.band")
    )
    tab_to(browser, "Pin to compare")
    press(browser, Keys.ENTER)
    tab_to(browser, "depth m")
    press(browser, Keys.END)
    assert (
        shows(1.2) and "pinned: 1" in text(browser, "#controls") and "from the pinned 51" in text(browser, ".numbers")
    )
    until(browser, lambda: "depth=1.2" in browser.current_url)
    opened(browser, browser.current_url)
    assert shows(1.2) and browser.find_elements("css selector", "main path.pinned")
    table = requests.get(browser.find_element("id", "download").get_attribute("href")).content.decode()
    assert "input,depth [m],1.2,,,1.0,," in table
    before = text(browser, ".value")
    tab_to(browser, "New draw")
    press(browser, Keys.SPACE)
    until(browser, lambda: text(browser, ".value") != before and "draw 1 of 16" in text(browser, "#controls"))
    tab_to(browser, "Reset")
    press(browser, Keys.ENTER)
    assert shows(1.0)


def test_it_warns_outside_the_prior_and_of_what_is_no_number(browser, shelf_url):
    opened(browser, shelf_url)
    assert not text(browser, "#warning") and "Its error is" in text(browser, "#error")
    tab_to(browser, "depth, as a number")
    press(browser, "3.05")
    until(browser, lambda: "Do not rely on the results" in text(browser, "#warning") and "=3.05" in browser.current_url)
    assert "likely" not in text(browser, ".numbers")
    press(browser, *[Keys.BACKSPACE] * 4)
    until(browser, lambda: text(browser, "#warning") == "depth must be a number." and text(browser, ".stale"))
    opened(browser, f"{shelf_url}/?width=2")
    assert text(browser, "#warning") == "This surrogate has no input 'width'."


@pytest.mark.parametrize("width", [360, 1280])
def test_names_stay_text_nothing_overflows_and_all_comes_from_the_server(browser, shelf_url, width):
    size = {"width": width, "height": 740, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    browser.get_log("browser")
    opened(browser, shelf_url)
    assert (
        text(browser, "h1") == "What if: <i>shelf"
        and AWKWARD in text(browser, "h2")
        and AWKWARD in text(browser, "option")
    )
    assert not browser.find_elements("css selector", "b, h1 i") and browser.get_log("browser") == []
    scrolled = "[...document.querySelectorAll('html, main, form')].filter(one => one.scrollWidth > one.clientWidth)"
    assert browser.execute_script(f"return {scrolled}") == []
    fetched = browser.execute_script("return performance.getEntriesByType('resource').map(one => one.name)")
    assert len(fetched) >= 4 and all(one.startswith(shelf_url) for one in fetched)
