"""What any page must be in a browser with no network."""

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


def check_page(browser, path, images):
    """Open a page, find it whole on a desktop, a phone and paper, and return it."""
    page, faults, requests = browser.new_context(offline=True).new_page(), [], []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())

    assert page.locator("script").count() == 0
    for media, width in VIEWS:
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(CUT_OFF) == []
        found = page.evaluate(INK)
        assert len(found) == images
        assert all(shown >= 280 and coloured > 0.004 for shown, coloured in found)
    assert faults == [] and [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    return page
