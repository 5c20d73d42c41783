"""The page in headless Chromium, against running daemons. `--basetemp DIR` keeps a screenshot of each state."""

import csv
import re
import shutil
import signal

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from qkdpost.common.pool.top_up import STAGED
from qkdpost.common.site.certificates import read_certificates
from tests.support.daemons import ALICE, BOB, Link

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
MARKUP = "<img src=x onerror=alert(1)><b>"
WALL, PHONE = {"width": 1920, "height": 1080}, {"width": 360, "height": 740}

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="no browser; on Debian: apt install chromium")
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu"])


@pytest.fixture
def visit(browser):
    """Opens a dashboard. The test fails if the page throws, breaks its policy, or asks anyone but its daemon."""
    context, faults = browser.new_context(viewport=WALL), []

    def open_page(url):
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("console", lambda message: "net::ERR" in message.text or faults.append(message.text))
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
        page.goto(url)
        return page

    yield open_page
    context.close()
    assert faults == []


@pytest.fixture(scope="module")
def healthy(tmp_path_factory):
    settings = {"blocks": {"limit": 4}, "input": {"error_rate_z": 0.04}, "pool": {"capacity_bits": 10**6}}
    with Link(tmp_path_factory.mktemp("healthy"), **settings).start() as link:
        link.until(lambda status: status.state == "finished")
        yield link


def figure(page, name):
    return page.locator("#tiles .card", has=page.get_by_text(name, exact=True)).locator(".figure")


def markers(page, series):
    return page.locator(f"{series} .marker").get_attribute("d").count("M")


def check_looks(page, folder, size, scheme):
    """Nothing sticks out sideways, and axe finds no fault, in contrast or otherwise."""
    page.set_viewport_size(size)
    page.emulate_media(color_scheme=scheme)
    page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth", timeout=10_000)
    page.screenshot(path=folder / f"{size['width']}-{scheme}.png", full_page=True)
    results = Axe().run(page)
    assert results.violations_count == 0, results.generate_report()


def test_a_healthy_link_shows_its_daemons_figures(healthy, visit):
    page = visit(healthy.sites[BOB].dashboard_url)
    status, blocks = healthy.bob.status(), healthy.bob.blocks()
    expect(page.locator("#headline")).to_have_text("Finished")
    expect(page.locator("#party")).to_have_text("Bob")
    expect(page.get_by_text("Its key is not secret")).to_be_visible()
    expect(figure(page, "Blocks with key")).to_have_text("4")
    expect(figure(page, "Error rate")).to_have_text(f"{blocks[-1].error_rate:.2%}")
    expect(page.locator("#tiles")).to_contain_text(f"X {blocks[-1].error_rate_x:.2%} · Z {blocks[-1].error_rate_z:.2%}")
    assert float(figure(page, "Sum of ζ").inner_text()) == pytest.approx(status.zeta_sum, rel=0.01, abs=0)
    expect(page.locator("#input")).to_contain_text(f"Recommended p_x{status.recommended_p_x:.3f}")
    assert [markers(page, series) for series in ("#error-chart .x", "#error-chart .z", "#rate-chart .net")] == [4, 4, 3]
    rests_on = page.locator("#rests-on span")
    expect(rests_on).to_have_count(len(blocks[-1].rests_on))
    shown = {text.partition(" (")[0] for text in rests_on.all_inner_texts()}
    assert shown == {each.item.partition(" (")[0] for each in blocks[-1].rests_on} != set()
    expires = read_certificates(healthy.sites[BOB].ca)[0].not_valid_after_utc
    expect(page.locator("#certificates")).to_contain_text(f"Its authority{expires:%F}")
    level, bar = (page.locator(name).first.bounding_box()["width"] for name in (".level", ".bar"))
    assert level / bar == pytest.approx(status.available_bits / status.capacity_bits, abs=0.01)


def test_each_blocks_bits_add_up_from_detections_to_net_key(healthy, visit):
    page = visit(healthy.sites[ALICE].dashboard_url)
    first, *_, last = healthy.alice.blocks()
    page.get_by_role("button", name=f"Block {first.block}").press("Enter")
    expect(page.locator("#block-title")).to_contain_text(f"block {first.block}")
    expect(page.get_by_role("button", name=f"Block {first.block}")).to_be_focused()
    cells = page.locator(".waterfall td:last-child").all_inner_texts()
    numbers = [int(cell.replace(",", "").replace("−", "-")) for cell in cells]
    stages = [first.detections, first.sifted_bits, first.key_bits, first.net_bits]
    assert [number for number in numbers if number > 0] == stages
    assert first.detections + sum(number for number in numbers if number < 0) == first.net_bits

    page.get_by_role("button", name="Follow the newest").click()
    expect(page.locator("#block-title")).to_contain_text(f"block {last.block}")
    with page.expect_download() as download:
        page.get_by_text("Blocks as CSV").click()
    assert len(list(csv.DictReader(download.value.path().read_text().splitlines()))) == 4


@pytest.mark.parametrize(("size", "scheme"), [(WALL, "dark"), (PHONE, "light")])
def test_a_healthy_link_is_legible(healthy, visit, tmp_path, size, scheme):
    page = visit(healthy.sites[ALICE].dashboard_url)
    expect(page.locator(".waterfall")).to_be_visible()
    check_looks(page, tmp_path, size, scheme)


def test_an_open_page_follows_a_link_through_its_troubles(visit, tmp_path):
    with Link(tmp_path / MARKUP, input={"detections_per_second": 300_000}, pool={"capacity_bits": 10**9}) as link:
        link.start(ALICE).until(bool, ALICE)
        page = visit(link.sites[ALICE].dashboard_url)
        headline, reason = page.locator("#headline"), page.locator("#reason")
        expect(headline).to_have_text("Not connected to Bob")
        expect(page.get_by_text("No block has ended yet.")).to_have_count(4)
        check_looks(page, tmp_path / "empty", WALL, "light")

        # Bob refuses a file, and names it.
        (link.state_dir(BOB) / STAGED).write_text("damaged")
        link.start(BOB).until(lambda status: MARKUP in status.reason, BOB)
        bobs = visit(link.sites[BOB].dashboard_url)
        expect(bobs.locator("#headline")).to_have_text("Halted: the link needs an operator")
        expect(bobs.locator("#reason")).to_contain_text(MARKUP)
        assert bobs.locator("main img, main b").count() == 0
        bobs.close()

        (link.state_dir(BOB) / STAGED).unlink()
        expect(headline).to_have_text("Making key")
        expect(figure(page, "Net key rate")).to_have_text(re.compile(r"[1-9][\d.]* k?bit/s"))
        expect(page.locator("#steps")).to_be_visible()

        link.processes[ALICE].send_signal(signal.SIGSTOP)
        expect(headline).to_have_text("No answer from the daemon")
        expect(reason).to_contain_text("All below is as it was")
        check_looks(page, tmp_path / "lost", WALL, "dark")

        link.kill(ALICE, BOB)
        link.configure(input={"intercept_fraction": 1})
        link.start()
        expect(headline).to_have_text("Blocks are giving no key")
        expect(reason).to_contain_text("error rate")
        expect(page.locator("#block")).to_contain_text("No key: ")
        assert 11 < float(figure(page, "Error rate").inner_text().rstrip("%")) < 50
        assert markers(page, "#error-chart .aborted") >= 3
        assert markers(page, "#error-chart .x") >= 2
        check_looks(page, tmp_path / "intercepted", WALL, "light")
        check_looks(page, tmp_path / "intercepted", PHONE, "dark")
