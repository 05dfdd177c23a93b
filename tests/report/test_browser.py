"""The page as a browser shows it, with no network."""

import importlib
import os
import shutil

import pytest

import mortjax as mj

pytestmark = pytest.mark.slow

NAMES = ["<script>document.title='run'</script>", "=1+1", "Pensionskassenversichertenbestandsgruppe" * 2]
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
#: The width in CSS pixels of a desktop, a small phone, and A4 inside the page's margins.
VIEWS = [("screen", 1280), ("screen", 320), ("print", 688)]

CUT_OFF = """() => [...document.body.querySelectorAll('*')].filter(element => {
    const box = element.getBoundingClientRect(), outer = element.parentElement.getBoundingClientRect();
    return box.width > 0 && (box.left < 0 || box.right > Math.min(innerWidth, outer.right) + 1
        || (element.clientWidth > 0 && element.scrollWidth > element.clientWidth + 1));
}).map(element => element.outerHTML.slice(0, 80))"""

#: For each image, its width on the page and the share of its pixels that are coloured, as no bare axes are.
INK = """() => [...document.images].map(image => {
    const canvas = new OffscreenCanvas(image.naturalWidth, image.naturalHeight), pen = canvas.getContext('2d');
    pen.drawImage(image, 0, 0);
    const pixels = pen.getImageData(0, 0, canvas.width, canvas.height).data;
    let coloured = 0;
    for (let i = 0; i < pixels.length; i += 4) coloured += Math.abs(pixels[i] - pixels[i + 2]) > 20;
    return [image.width, 4 * coloured / pixels.length];
})"""


@pytest.fixture
def browser():
    if chromium := os.environ.get("MORTJAX_CHROMIUM"):
        api = importlib.import_module("playwright.sync_api")
    else:
        chromium = shutil.which("chromium") or pytest.skip("install Chromium, or name it in MORTJAX_CHROMIUM")
        api = pytest.importorskip("playwright.sync_api", reason='run pip install ".[browser]"')
    with api.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=FLAGS)


def test_the_page_is_whole_on_a_desktop_a_phone_and_paper(report, browser, tmp_path):
    data = mj.example_data(ages=(60, 89), years=(1980, 2019), populations=NAMES)
    data.to_dataframe()[["deaths", "exposure"]].to_csv("<img src=x>.csv")
    assert report("<img src=x>.csv", "--model", "lee-carter,cbd", "--draws", 200).exit_code == 0

    page, faults, requests = browser.new_context(offline=True).new_page(), [], []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("request", lambda request: requests.append(request.url))
    address = (tmp_path / "out" / "report.html").as_uri()
    page.goto(address)

    assert page.locator("script").count() == 0 and page.title().startswith("Mortality forecast")
    assert [text.rsplit(", ", 1)[0] for text in page.locator("#answer h3").all_inner_texts()][:2] == NAMES[:2]
    assert "<img src=x>.csv" in page.inner_text("#data")
    for media, width in VIEWS:
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(CUT_OFF) == []
        images = page.evaluate(INK)
        assert len(images) == 6 * len(NAMES) + 2
        assert all(shown >= 280 and coloured > 0.004 for shown, coloured in images)
    assert faults == [] and [url for url in requests if not url.startswith("data:")] == [address]
