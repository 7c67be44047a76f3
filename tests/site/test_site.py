"""The site that `make docs` built, in a real browser that can reach no host."""

import os
import re
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

import mec_gym
from baselines.docs_tables.publishing import ROOT

WITH_MATH = [page for page in sorted(ROOT.glob("docs/*.md")) if "$$" in page.read_text(encoding="utf-8")]


@pytest.fixture(scope="module")
def browser():
    programs = shutil.which("chromium"), shutil.which("chromedriver")
    assert all(programs), "These tests need chromium and chromedriver on the PATH."
    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    flags = ["--headless", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    for flag in [*flags, "--window-size=1400,1000", *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)]:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        yield driver


def found(browser, selector):
    return browser.find_elements("css selector", selector)


@pytest.mark.parametrize("page", WITH_MATH, ids=lambda page: page.stem)
def test_equations_render_without_a_network(browser, page):
    browser.get((ROOT / "site/docs" / f"{page.stem}.html").as_uri())
    equations = found(browser, "math[display=block]")
    assert len(equations) == page.read_text(encoding="utf-8").count("$$") // 2
    assert all(equation.size["height"] > 10 for equation in equations)
    assert not re.search(r"\$|\\[a-z]{3}", found(browser, "article")[0].text)
    assert not found(browser, "merror, script[src^=http], link[href^=http], img[src^=http]")


def test_a_fraction_is_stacked(browser):
    browser.get((ROOT / "site/docs/model.html").as_uri())
    above, below = found(browser, "mfrac > *")[:2]
    assert above.rect["y"] + above.rect["height"] <= below.rect["y"]


def test_a_subscript_is_lowered_by_the_sites_own_font(browser):
    browser.get((ROOT / "site/docs/model.html").as_uri())
    WebDriverWait(browser, 30).until(
        lambda _: browser.execute_script("return [...document.fonts][0].status == 'loaded'")
    )
    base, index = (part.rect for part in found(browser, "msub > *")[:2])
    assert index["y"] + index["height"] > base["y"] + base["height"] + 1.5


def test_search_and_navigation_lead_to_the_pages(browser):
    browser.get((ROOT / "site/index.html").as_uri())
    listed = {link.get_attribute("href").rpartition("/")[2] for link in found(browser, ".sidebar-tree a")}
    assert listed >= {f"{page.stem}.html" for page in ROOT.glob("docs/*.md")}
    found(browser, ".sidebar-search")[0].send_keys("Lyapunov\n")
    WebDriverWait(browser, 30).until(lambda _: found(browser, ".search a[href*='docs/queue.html']"))


def test_the_api_reference_has_every_public_name(browser):
    browser.get((ROOT / "site/docs/api.html").as_uri())
    ids = browser.execute_script("return [...document.querySelectorAll('dt[id]')].map(entry => entry.id)")
    assert {*ids} >= {f"mec_gym.{name}" for name in [*mec_gym.__all__, "training.train", "training.ScoreCallback"]}
