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
    flags.append("--window-size=1400,1000")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    for flag in flags:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        yield driver


def find_all(browser, selector):
    return browser.find_elements("css selector", selector)


@pytest.mark.parametrize("page", WITH_MATH, ids=lambda page: page.stem)
def test_equations_render_without_a_network(browser, page):
    browser.get((ROOT / "site/docs" / f"{page.stem}.html").as_uri())
    equations = find_all(browser, "math[display=block]")
    assert len(equations) == page.read_text(encoding="utf-8").count("$$") // 2
    assert all(equation.size["height"] > 10 for equation in equations)
    assert not re.search(r"\$|\\[a-z]{3}", find_all(browser, "article")[0].text)
    assert not find_all(browser, "merror, script[src^=http], link[href^=http], img[src^=http]")


def test_a_fraction_is_stacked(browser):
    browser.get((ROOT / "site/docs/model.html").as_uri())
    above, below = find_all(browser, "mfrac > *")[:2]
    assert above.rect["y"] + above.rect["height"] <= below.rect["y"]


def test_a_subscript_is_lowered_by_the_sites_own_font(browser):
    browser.get((ROOT / "site/docs/model.html").as_uri())
    WebDriverWait(browser, 30).until(
        lambda _: browser.execute_script("return [...document.fonts][0].status == 'loaded'")
    )
    base, index = (part.rect for part in find_all(browser, "msub > *")[:2])
    assert index["y"] + index["height"] > base["y"] + base["height"] + 1.5


def test_search_and_navigation_lead_to_the_pages(browser):
    browser.get((ROOT / "site/index.html").as_uri())
    listed = {link.get_attribute("href").rpartition("/")[2] for link in find_all(browser, ".sidebar-tree a")}
    assert listed >= {f"{page.stem}.html" for page in ROOT.glob("docs/*.md")}
    find_all(browser, ".sidebar-search")[0].send_keys("Lyapunov\n")
    WebDriverWait(browser, 30).until(lambda _: find_all(browser, ".search a[href*='docs/queue.html']"))


def test_the_api_reference_has_every_public_name(browser):
    browser.get((ROOT / "site/docs/api.html").as_uri())
    ids = browser.execute_script("return [...document.querySelectorAll('dt[id]')].map(entry => entry.id)")
    assert {*ids} >= {f"mec_gym.{name}" for name in [*mec_gym.__all__, "training.train", "training.ScoreCallback"]}


@pytest.mark.parametrize(
    ("page", "link_text", "title"),
    [
        ("baselines/results/leaderboard.html", "full leaderboard", "mec-gym leaderboard"),
        ("docs/track.html", "full results", "mec-gym learning track"),
    ],
)
def test_the_generated_pages_of_results_are_linked(browser, page, link_text, title):
    browser.get((ROOT / "site" / page).as_uri())
    link = browser.find_element("link text", link_text)
    browser.get(link.get_attribute("href"))
    assert browser.title == title
    assert find_all(browser, "table") and find_all(browser, "img")
