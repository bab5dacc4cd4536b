"""Chromium fixtures, and helpers that read the cards and the map of a report or of the explorer."""

import shutil

import pytest

CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# Names that have a special meaning in HTML, spreadsheets or LaTeX.
SPECIAL_NAMES = ["<b>x</b>", "=1+1", "50% & up_", "$x^$", "</script>", "[1] \\input{x} #~", "<!--<script>"]
HORIZONTAL_OVERFLOW_JS = "document.documentElement.scrollWidth - innerWidth"


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium. The test is skipped if Playwright or Chromium is not installed."""
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("there is no chromium on PATH")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)
        yield browser
        browser.close()


@pytest.fixture
def open_page(browser):
    """A function that opens a URL, or a file offline. A script error or a request to another URL fails the test."""
    contexts, errors = [], []

    def open_source(source, width=1200, **options):
        url = source if isinstance(source, str) else source.as_uri()
        viewport = {"width": width, "height": 800}
        contexts.append(
            browser.new_context(offline=url != source, viewport=viewport, has_touch=width < 500, **options)
        )
        page = contexts[-1].new_page()
        page.on("pageerror", errors.append)
        page.on(
            "request",
            lambda request: (
                request.url.startswith(("data:", "blob:", url.partition("#")[0]))
                or errors.append(request.url)
            ),
        )
        page.goto(url)
        return page

    yield open_source
    for context in contexts:
        context.close()
    assert not errors


def format_signed(value, decimals=2):
    """Format `value` with a sign and at least `decimals` decimals and two significant digits."""
    text = f"{value:+,.{decimals}f}" if abs(value) >= 10 ** (1 - decimals) else f"{value:+#.2g}".rstrip(".")
    return text.replace("-", "−")


def format_map_value(value, template):
    """Format `value` as the map does, with the number of decimals in the text `template`."""
    decimals = len(template.partition(".")[2].split(" ")[0].rstrip("%"))
    return f"{value:+,.{decimals}f}".replace("-", "−") if round(value, decimals) else "≈ 0"


def read_card_values(card, heading):
    """Return the text of each value under `heading` on `card`, by label."""
    group = card.locator(".headline-group", has=card.page.get_by_role("heading", name=heading))
    return dict(
        zip(
            *(group.locator(selector).all_inner_texts() for selector in ("dt", "dd > :first-child")),
            strict=True,
        )
    )


def read_place_panel(page):
    """Return the cells of the panel for the current neighborhood, by layer label."""
    rows = page.locator(".place tbody tr").all_inner_texts()
    return {label: cells for label, *cells in (row.split("\t") for row in rows)}


def get_screen_position(page, index):
    """Return the viewport coordinates of the centre of the neighborhood `index`."""
    page.locator(".live-map .drawing").scroll_into_view_if_needed()
    return page.evaluate(
        """index => {
            const data = JSON.parse(document.querySelector("#geography, #setup").textContent);
            const { x, y } = data.geography ?? data;
            const toScreen = document.querySelector(".live-map .drawing").getScreenCTM();
            const point = new DOMPoint(x[index], y[index]).matrixTransform(toScreen);
            return [point.x, point.y];
        }""",
        index,
    )


def read_legend_range(page, index):
    """Return the legend's lower and upper bound for the colour at the neighborhood `index`."""
    bounds = page.evaluate(
        """([x, y]) => {
            const colour = getComputedStyle(document.elementsFromPoint(x, y).find(e => e.matches(".fills *"))).fill;
            const selectAll = (selector) => [...document.querySelectorAll(`.live-map .legend ${selector}`)];
            const index = selectAll("i").findIndex((key) => getComputedStyle(key).backgroundColor === colour);
            return selectAll("span").slice(index, index + 2).map((bound) => bound.textContent);
        }""",
        get_screen_position(page, index),
    )
    return [float(bound.replace("−", "-").replace(",", "")) for bound in bounds]


def assert_map_shows_welfare(page, study, policy):
    """Assert that the layer menu and the panel show both welfare measures of `policy`, with the values in `study`."""
    neighborhood = study.by_neighborhood().set_index(["scenario", "neighborhood"]).loc[policy, "01010"]
    market = study.by_market().set_index(["scenario", "market"]).loc[policy, neighborhood["market"]]
    expected = {
        "Children's welfare": neighborhood["child_welfare_pct"],
        "Young adults' welfare, by market": market["welfare_pct"],
    }
    page.fill(".search", "01010")
    for label, value in expected.items():
        page.select_option(".layer", label)
        assert page.inner_text(".map-title").endswith(f"{label}: change in %")
        actual = read_place_panel(page)[label][-1]
        assert actual == f"{format_map_value(value, actual)}%"
