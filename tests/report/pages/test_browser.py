"""Tests of the HTML report in Chromium."""

import json

import pandas as pd
import pytest

import spatial_ge as sg
from tests.browser import (
    HORIZONTAL_OVERFLOW_JS,
    SPECIAL_NAMES,
    assert_map_shows_welfare,
    format_map_value,
    format_signed,
    get_screen_position,
    read_card_values,
    read_legend_range,
    read_place_panel,
)

BROKEN_IMAGE_COUNT_JS = "[...document.images].filter(image => !image.naturalWidth).length"
RATE_LABEL = "College rate, children of non-college parents"


def test_report_matches_reference_and_fits_viewport(open_page, small_report, small_reference):
    page = open_page(small_report)
    expected = pd.DataFrame(small_reference["policies"]).map(format_signed).to_numpy().ravel().tolist()
    assert (
        page.get_by_label("Change from the baseline, nationwide").locator("td").all_inner_texts() == expected
    )
    assert all(page.locator(link.get_attribute("href")).count() == 1 for link in page.locator("nav a").all())
    assert page.locator(".made-up").count() == page.locator(".badge").count() == 0
    page.evaluate("dispatchEvent(new Event('beforeprint'))")  # expands all details elements
    assert page.locator(".glossary").is_visible() and page.evaluate(BROKEN_IMAGE_COUNT_JS) == 0
    for width in (320, 390, 800, 1280):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(HORIZONTAL_OVERFLOW_JS) == 0

    panels = page.locator("figure", has_text="Change in welfare (% of income)").locator(".bars")
    values = [float(text.replace("−", "-")) for text in panels.locator(".n").all_inner_texts()]
    bounding_boxes_js = "parts => parts.map(part => part.getBoundingClientRect().toJSON())"
    tracks, bars = (
        panels.locator(selector).evaluate_all(bounding_boxes_js) for selector in (".track", ".track span")
    )
    assert min(values) < 0 < max(values)
    pixels_per_unit = tracks[0]["width"] / (max(values) - min(values))
    for value, track, bar in zip(values, tracks, bars, strict=True):
        assert bar["width"] == pytest.approx(abs(value) * pixels_per_unit, abs=1)
        assert bar["x"] - track["x"] == pytest.approx((min(value, 0) - min(values)) * pixels_per_unit, abs=1)


@pytest.mark.parametrize("width", [390, 1280])
def test_us_report_leads_with_local_results_and_matches_output_files(open_page, illinois_output, width):
    summary = json.loads((illinois_output / "summary.json").read_text())
    counties = pd.read_csv(illinois_output / "by_neighborhood.csv", dtype={"neighborhood": str})
    state = (
        pd.read_csv(illinois_output / "by_state.csv").set_index(["scenario", "name"]).loc["grant", "Illinois"]
    )
    page = open_page(illinois_output / "report.html", width)
    assert (illinois_output / "report.html").stat().st_size < 3e6 and page.evaluate(
        HORIZONTAL_OVERFLOW_JS
    ) == 0
    assert page.evaluate("document.body.scrollHeight") < (16_500 if width < 500 else 9_800)

    lead, amounts = page.locator(".lead").first.inner_text(), summary["amounts"]["grant"]
    assert lead.startswith(
        f"“grant”: The policy costs ${amounts['outlay'] / 1e6:.0f} million a year. The federal"
    )
    assert lead.index("in the 21 counties reached") < lead.index("all of Illinois") < lead.index("Nationwide")
    assert f"{amounts['college_entrants']:,.0f} more children" in lead
    card = page.locator(".card").first
    nation, whole_state = (
        read_card_values(card, "the whole country"),
        read_card_values(card, "all of Illinois"),
    )
    assert read_card_values(card, "Cost")["Outlay a year"] == f"${amounts['outlay'] / 1e6:.0f} million"
    assert nation["Entrants per $1 billion"] == format_signed(amounts["entrants_per_billion"], 0)
    assert whole_state[RATE_LABEL] == f"{format_signed(state['college_rate_low_pp'])} points"
    page.get_by_text("State by state").click()
    first_state = page.get_by_label("Changes under “grant”").locator("tbody tr").first.inner_text()
    assert first_state.split("\t")[:2] == ["Illinois", format_signed(state["college_entrants_change"], 0)]

    page.select_option(".view", "level")
    rows = counties.query("scenario == 'level'").reset_index()
    changes = rows["college_rate_low_pp"]
    assert float(page.get_attribute(".live-map .drawing", "viewBox").split()[2]) < 3500
    bounds = page.locator(".live-map .legend span").all_inner_texts()
    lower, upper = (float(bound.replace("−", "-")) for bound in (bounds[0], bounds[-1]))
    assert (lower, upper) == (round(changes.min(), 1), round(changes.max(), 1))
    for index in rows.index[rows["neighborhood"].isin(["17031", "17113", "17167"])]:
        low, high = read_legend_range(page, index)
        assert low <= changes[index] <= high
        (page.touchscreen.tap if width < 500 else page.mouse.move)(*get_screen_position(page, index))
        name = f"{rows['name'][index]} ({rows['neighborhood'][index]})"
        assert page.inner_text(".tooltip") == f"{name}\n{changes[index]:+.2f} points".replace("-", "−")
        funding = format_signed(rows["funding_per_pupil_change"][index], 0)
        assert read_place_panel(page)["Funding per pupil"] == [
            f"${counties['funding_per_pupil'][index]:,.0f}",
            f"{funding[0]}${funding[1:]}",
        ]
    page.get_by_role("button", name="Whole map").click()
    assert page.locator(".live-map .insets text").all_text_contents() == ["Alaska", "Hawaii"]


def test_district_report_draws_outlines_within_size_limit(open_page, shared, tmp_path):
    grant = {
        "kind": "grant",
        "amount": 1000,
        "paid_by": "state",
        "where": {"states": ["17"], "top": "child_poverty"},
    }
    policies = {"aid": grant, "level": {"kind": "equalization"}, "all": {"kind": "grant", "amount": 1000}}
    data = sg.read_dataset(shared("data/us_districts"))
    study, path = sg.study(sg.calibrate(data, baseline="data"), policies), tmp_path / "report.html"
    sg.write_report(study, path, shared("data/us_raw/districts/outlines"))
    assert path.stat().st_size < 8e6
    page = open_page(path)
    geography = json.loads(page.text_content("#geography"))
    assert all(
        bool(path) != bool(dot) for path, dot in zip(geography["paths"], geography["diameters"], strict=True)
    )
    assert sum(map(bool, geography["diameters"])) < 400

    page.fill(".search", "Chicago Public Schools")
    assert page.inner_text(".place-name").startswith("Chicago Public School District 299")
    for _ in range(3):
        page.click(".zoom-in")
    # Each reached district near Chicago is drawn in its own colour, and no other district covers it.
    changes = study.by_neighborhood().query("scenario == 'aid'")["college_rate_low_pp"].to_numpy()
    table = data.neighborhoods
    is_near = ((table["latitude"] - 41.8).abs() < 0.3) & ((table["longitude"] + 87.7).abs() < 0.3)
    ranges = {
        index: read_legend_range(page, index)
        for index in table.index[is_near & study.scenarios["aid"].reached]
    }
    is_correct = [low - 0.01 <= changes[index] <= high + 0.01 for index, (low, high) in ranges.items()]
    assert len(is_correct) > 20 and sum(is_correct) >= 0.9 * len(
        is_correct
    )  # a concave district's centre may lie outside it


def test_map_draws_enclosing_outline_below_smaller_ones(open_page, small_study, tmp_path):
    def create_square(id_, x, y, size):
        ring = [[x, y], [x + size, y], [x + size, y + size], [x, y + size], [x, y]]
        return {"id": id_, "geometry": {"type": "Polygon", "coordinates": [ring]}}

    ids = small_study.drift().index
    features = [
        *(create_square(id_, n % 8, n // 8, 0.9) for n, id_ in enumerate(ids[1:])),
        create_square(ids[0], 0, 0, 8),
    ]
    (tmp_path / "a.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    sg.write_report(small_study, tmp_path / "report.html", tmp_path / "a.json")
    page, changes = (
        open_page(tmp_path / "report.html"),
        small_study.by_neighborhood()["college_rate_low_pp"][40:80],
    )
    for index in range(1, 40, 3):
        low, high = read_legend_range(page, index)
        page.mouse.move(*get_screen_position(page, index))
        assert low - 0.06 <= changes.iloc[index] <= high + 0.06 and ids[index] in page.inner_text(".tooltip")


def test_map_supports_search_and_keyboard_navigation(open_page, small_report, small_study):
    page = open_page(small_report)
    page.select_option(".view", "housing")
    page.select_option(".layer", "Rent")
    rows = small_study.by_neighborhood().query("name == 'Place 3'").set_index("scenario")
    market = small_study.by_market().set_index(["scenario", "market"]).loc["housing", rows["market"].iloc[0]]
    for query in ("place 3", "01003", "1003"):
        page.fill(".search", query)
        assert page.inner_text(".place-name") == "Place 3 (01003)"
    numbers = read_place_panel(page)
    rate, change = rows["college_rate_low"]["baseline"], rows["college_rate_low_pp"]["housing"]
    actual = [
        numbers[RATE_LABEL][1],
        numbers["College wage"][1],
        numbers["Young adults' welfare, by market"][1],
        page.inner_text(".tooltip").split("\n")[1],
    ]
    values = [change, market["wage_high_pct"], market["welfare_pct"], rows["rent_pct"]["housing"]]
    assert numbers[RATE_LABEL][0] == f"{rate:.1%}"
    assert actual == [
        format_map_value(*pair) + unit
        for *pair, unit in zip(values, actual, [" pts", "%", "%", "%"], strict=True)
    ]

    drift = small_study.drift()["drifted"]
    for is_drifted in (True, False):
        page.fill(".search", drift.index[drift == is_drifted][0])
        assert page.is_visible(".place .flag") == is_drifted
    page.fill(".search", "nowhere")
    assert page.inner_text(".count") == "No neighborhood matches."

    def get_current_x():
        return get_screen_position(page, drift.index.get_loc(page.inner_text(".place-name")[-6:-1]))[0]

    initial_x = get_current_x()
    page.press(".live-map .drawing", "ArrowRight")
    next_x = get_current_x()
    page.press(".live-map .drawing", "ArrowLeft")
    assert initial_x < next_x > get_current_x()
    page.press(".live-map .drawing", "+")
    assert page.get_attribute(".live-map .drawing", "viewBox").split()[2] == "5000"


@pytest.mark.parametrize("medium", ["no_javascript", "print"])
def test_static_maps_replace_interactive_map(open_page, small_report, medium):
    page = open_page(small_report, java_script_enabled=medium == "print")
    if medium == "print":
        assert page.is_hidden(".static-maps")
        page.emulate_media(media="print")
    assert page.is_hidden(".live-map")
    assert [static_map.is_visible() for static_map in page.locator(".static-maps svg").all()] == [True] * 3
    assert page.locator(".static-maps svg").first.inner_html().count("h0") == 40


def test_report_escapes_names_and_labels_synthetic_data(open_page, special_names_output):
    page = open_page(special_names_output / "report.html", 360)
    assert page.evaluate(HORIZONTAL_OVERFLOW_JS) == page.evaluate(BROKEN_IMAGE_COUNT_JS) == 0
    assert page.inner_text(".source") == " ".join(SPECIAL_NAMES)
    assert page.locator(".cards h2").all_inner_texts() == [" ".join(SPECIAL_NAMES[1:]), SPECIAL_NAMES[0]]
    notes = [f"{kind} {' '.join(SPECIAL_NAMES)}" for kind in ("Note", "Credit")]
    assert page.locator("#data li").all_inner_texts() == notes
    for name in SPECIAL_NAMES:
        page.fill(".search", name)
        assert page.inner_text(".place-name").startswith(f"{name} (")
        assert page.locator("b").count() == 0 and page.locator("script").count() == 3

    page.locator("#data").scroll_into_view_if_needed()
    assert page.locator(".made-up").bounding_box()["y"] == 0
    labelled_image_count_js = (
        "[...document.images].filter(image => decodeURIComponent(image.src).includes('MADE-UP DATA')).length"
    )
    assert (
        page.evaluate(labelled_image_count_js) + page.locator("figure .badge").count()
        == page.locator("figure").count()
    )


def test_report_handles_single_market_and_null_policy(open_page, tmp_path):
    with pytest.warns(sg.SpatialWarning, match="one market"):
        economy = sg.calibrate(sg.demo_dataset(markets=1, neighborhoods=5))
    study = sg.study(economy, {"nothing": {"kind": "subsidy", "rate": 0.0, "share": 0.0}})
    sg.write_report(study, tmp_path / "report.html")
    page = open_page(tmp_path / "report.html", 360)
    text = page.inner_text("body")
    assert "reaches no neighborhood" in page.inner_text(".lead") and "in 1 market." in text
    assert not {"nan", "NaN", "inf", "∞", "undefined", "−0.00", "+0.00", "rises", "falls"} & set(text.split())
    assert page.inner_text(".live-map .legend").strip() == "No change"
    assert page.evaluate(HORIZONTAL_OVERFLOW_JS) == page.evaluate(BROKEN_IMAGE_COUNT_JS) == 0


def test_map_shows_welfare_of_children_and_young_adults(open_page, small_report, small_study):
    page = open_page(small_report)
    page.select_option(".view", "equalization")
    assert_map_shows_welfare(page, small_study, "equalization")
