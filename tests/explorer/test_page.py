"""Tests of the explorer's page in Chromium."""

import json
import threading
import tomllib

import pandas as pd
import pytest

import spatial_ge as sg
from spatial_ge.explorer import application
from spatial_ge.formatting import format_money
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

RATE_LABEL = "College rate, children of non-college parents"
NUMBER_INPUT = ".sliders:not([hidden]) [type=number]"


@pytest.fixture
def open_explorer_page(open_page, port):
    """A function that opens the explorer at a viewport width and URL fragment, and waits for the first result."""
    return lambda width=1280, fragment="": wait_until_idle(
        open_page(f"http://127.0.0.1:{port}/{fragment}", width)
    )


def wait_until_idle(page):
    page.wait_for_selector("#explorer[aria-busy=false]")
    return page


def check_radio_buttons(page, *names):
    for name in names:
        page.get_by_role("radio", name=name, exact=True).check()


def download_file(page, label, output_directory):
    """Click the download button `label`, save the file in `output_directory`, and return its path."""
    with page.expect_download() as download:
        wait_until_idle(page).locator("#downloads").get_by_text(label).click()
    download.value.save_as(output_directory / download.value.suggested_filename)
    return output_directory / download.value.suggested_filename


@pytest.mark.parametrize("width", [390, 1280])
def test_run_reproduces_displayed_results(open_explorer_page, cli, data_directory, tmp_path, width):
    page = open_explorer_page(width)
    page.select_option("[name=state]", label=SPECIAL_NAMES[0])
    check_radio_buttons(page, "By rank")
    page.fill("#rank [type=number]", "50")
    page.select_option("[name=paid_by]", "state")
    page.press(".sliders:not([hidden]) [type=range]", "End")
    amount = float(page.locator(NUMBER_INPUT).first.input_value())
    wait_until_idle(page).click("#pin")
    check_radio_buttons(page, "Housing", "On the map")
    for index in (0, 4, 20, 20):
        (page.touchscreen.tap if width < 500 else page.mouse.click)(
            *get_screen_position(wait_until_idle(page), index)
        )
    page.locator(NUMBER_INPUT).first.fill("57")
    page.locator(NUMBER_INPUT).last.fill("70")

    config = download_file(page, "Configuration", tmp_path)
    scenario, pinned = tomllib.loads(config.read_text())["policy"]
    assert (scenario["increase"], scenario["where"]["neighborhoods"]) == (0.57, ["01001", "01005"])
    assert (pinned["amount"], pinned["paid_by"]) == (amount, "state")
    assert pinned["where"] == {"bottom": "funding", "share": 0.5, "states": ["02"]}
    assert (
        cli("run", data_directory, "--config", config, "--out", tmp_path / "out", "--no-report").status == 0
    )
    for label in ("Counties", "Money"):
        table = download_file(page, label, tmp_path)
        assert table.read_bytes() == (tmp_path / "out" / table.name).read_bytes()

    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["baseline"]["kind"] == "data"
    lines = [line.split("\t") for line in page.locator("#comparison tr").all_inner_texts()]
    rows = {label: cells for label, *cells in lines[lines.index(["In the whole country"]) :]}
    for column, name in enumerate(["scenario", "pinned"]):
        assert rows["College entrants a year"][column] == format_signed(
            summary["amounts"][name]["college_entrants"], 0
        )
        welfare = format_money(summary["amounts"][name]["welfare_value"], "$", signed=True)
        assert rows["Young adults' welfare a year"][column] == welfare.replace("-", "−")
        assert (
            rows[RATE_LABEL][column]
            == f"{format_signed(summary['policies'][name]['college_rate_low_pp'])} points"
        )
    outlay = read_card_values(page.locator(".card"), "Cost")["Outlay a year"]
    assert outlay == format_money(summary["amounts"]["scenario"]["outlay"], "$")

    rents = pd.read_csv(tmp_path / "by_neighborhood.csv").set_index("scenario")["rent_pct"]
    page.select_option(".layer", "Rent")
    low, high = read_legend_range(page, 20)
    assert low - 0.01 <= rents["scenario"].iloc[20] <= high + 0.01
    for name, text in zip(("scenario", "pinned"), read_place_panel(page)["Rent"][1:], strict=True):
        assert text.rstrip("%") == format_map_value(rents[name].iloc[20], text)
    assert page.locator("#selection button").all_inner_texts()[:2] == [
        "<b>x</b> (01001) ×",
        "</script> (01005) ×",
    ]
    assert (
        "<b>x</b>" in page.inner_text(".description")
        and page.locator("b").count() == page.evaluate(HORIZONTAL_OVERFLOW_JS) == 0
    )


def test_policy_defaults_match_python(open_explorer_page, explorer):
    def assert_matches_python(page, policy):
        expected = sg.study(explorer.baseline.economy, {"": policy}).scenarios[""].description
        assert wait_until_idle(page).inner_text(".description") == expected

    page = open_explorer_page()
    grant = {"kind": "grant", "amount": float(page.locator(NUMBER_INPUT).first.input_value())}
    assert_matches_python(page, grant)
    for kind in ("housing", "equalization", "subsidy"):
        check_radio_buttons(page, kind.capitalize())
        assert_matches_python(page, {"kind": kind})
    page.reload()
    check_radio_buttons(wait_until_idle(page), "Grant")
    assert_matches_python(page, grant)
    check_radio_buttons(page, "By rank", "Housing")  # a ranking that the user chose is kept
    assert_matches_python(page, {"kind": "housing", "where": {"bottom": "funding"}})
    assert_matches_python(open_explorer_page(fragment="#policy=housing"), {"kind": "housing"})


def test_policy_options_solve_and_equalization_selects_states(open_explorer_page):
    page, descriptions = open_explorer_page(), []
    for name in ("Floor", "Subsidy", "Equalization"):
        check_radio_buttons(page, name)
        descriptions.append(wait_until_idle(page).inner_text(".description"))
    assert [text.split()[0] for text in descriptions] == ["Tops", "Adds", "Gives"]
    check_radio_buttons(page, "On the map")
    assert "Choose at least one state" in wait_until_idle(page).inner_text("#error-message")
    page.mouse.click(*get_screen_position(page, 0))
    assert wait_until_idle(page).inner_text("#finding").count("In the long run, in all of <b>x</b>,") == 1


def test_url_fragment_restores_current_and_pinned_scenarios(open_explorer_page):
    page = open_explorer_page()
    check_radio_buttons(page, "Foundation", "All")
    page.select_option("[name=state]", label=SPECIAL_NAMES[0])
    page.locator(NUMBER_INPUT).last.fill("50")
    wait_until_idle(page).click("#pin")
    check_radio_buttons(page, "Own formula", "On the map")
    page.fill("#formula", "900 * child_poverty if pupils > 0 else 0 + 0")
    page.mouse.click(*get_screen_position(page, 4))
    selectors = ("#finding", "#card", "#comparison", "#selection")
    expected = [wait_until_idle(page).inner_text(selector) for selector in selectors]
    assert (
        "state_mean(local_per_pupil)" in expected[2]
        and "50% of it" in expected[2]
        and "</script>" in expected[0]
    )
    page.reload()
    for restored_page in (
        wait_until_idle(page),
        open_explorer_page(fragment="#" + page.url.partition("#")[2]),
    ):
        assert [restored_page.inner_text(selector) for selector in selectors] == expected
    restored_page.locator("#explanation[aria-busy=false]").wait_for()
    assert restored_page.locator("#explanation h2").all_inner_texts() == ["Who gains", "Why", "When"]


@pytest.mark.parametrize(
    ("fragment", "message"),
    [
        ("policy=<b>x</b>", "“policy=<b>x</b>”"),
        ("policy=grant&amount=many", "“amount=many”"),
        ("policy=floor&amount=5", "“amount=5”"),
        ("mode=map&place=99999", "“place=99999”"),
        ("policy=formula&formula=<b>x</b>", "formula"),
        ("policy=grant&pass_through=7", "pass_through"),
    ],
)
def test_invalid_url_fragment_is_reported_as_escaped_text(open_explorer_page, fragment, message):
    page = open_explorer_page(fragment=f"#{fragment}")
    assert message in page.inner_text("#error-message") and page.locator("b").count() == 0
    check_radio_buttons(page, "Subsidy", "All")
    assert wait_until_idle(page).is_hidden("#error")


def test_policy_without_effect_keeps_map_position(open_explorer_page):
    page = open_explorer_page(fragment="#policy=grant&mode=map&place=01001")
    page.fill(".search", "01003")
    expected = (page.get_attribute(".drawing", "viewBox"), page.inner_text(".place-name"))
    check_radio_buttons(page, "Floor")
    page.locator(NUMBER_INPUT).first.fill("1")
    assert "reaches no county" in wait_until_idle(page).inner_text("#finding")
    assert page.inner_text(".legend").strip() == "No change"
    assert (page.get_attribute(".drawing", "viewBox"), page.inner_text(".place-name")) == expected


def test_narrow_layout_shows_results_before_controls(open_explorer_page):
    page = open_explorer_page(390)
    finding, drawing, controls = (
        page.locator(selector).bounding_box()["y"] for selector in ("#finding", ".drawing", "#controls")
    )
    assert finding < 200 < drawing < controls and page.evaluate(HORIZONTAL_OVERFLOW_JS) == 0
    page.tap("#change")
    assert page.locator("#controls").bounding_box()["y"] < 200 and "College entrants" in page.inner_text(
        "#status-bar"
    )


def test_failed_request_marks_last_result_as_stale(open_explorer_page, monkeypatch):
    def raise_convergence_error(*_, **__):
        raise sg.ConvergenceError("stub solver failure")

    page = open_explorer_page()
    last_valid_card, amount = page.inner_text("#card"), page.locator(NUMBER_INPUT).first.input_value()
    for value, message in [("-1e9", "funding"), ("", "needs a number"), ("1", "stub solver failure")]:
        with monkeypatch.context() as patch:
            if value == "1":
                patch.setattr(application, "solve_described_scenario", raise_convergence_error)
            page.locator(NUMBER_INPUT).first.fill(value)
            assert message in wait_until_idle(page).inner_text("#error-message") and page.is_visible("#stale")
        assert (
            page.inner_text("#card") == last_valid_card
            and page.is_disabled("#downloads button")
            and page.is_disabled("#pin")
        )
    page.locator(NUMBER_INPUT).first.fill(amount)
    assert (
        wait_until_idle(page).is_hidden("#error")
        and page.inner_text("#card") == last_valid_card
        and page.is_enabled("#pin")
    )


def test_delayed_response_does_not_replace_newer_result(open_explorer_page, monkeypatch):
    page, release, requested_rates, solve = (
        open_explorer_page(),
        threading.Event(),
        [],
        application.solve_described_scenario,
    )

    def solve_with_first_call_blocked(baseline, spec, **options):
        requested_rates.append(spec.rate)
        assert len(requested_rates) > 1 or release.wait(60)
        return solve(baseline, spec, **options)

    monkeypatch.setattr(application, "solve_described_scenario", solve_with_first_call_blocked)
    check_radio_buttons(page, "Subsidy")
    for rate in ("20", "30", "40"):
        page.locator(NUMBER_INPUT).first.fill(rate)
    release.set()
    assert wait_until_idle(page).inner_text(".description").startswith("Adds 40%") and requested_rates == [
        0.25,
        0.4,
    ]


def test_map_and_card_show_welfare_of_children_and_young_adults(open_explorer_page, explorer):
    page = open_explorer_page(fragment="#policy=equalization")
    study = sg.study(explorer.baseline.economy, {"equalization": {"kind": "equalization"}})
    assert_map_shows_welfare(page, study, "equalization")
    labels = read_card_values(page.locator(".card"), "In the whole country")
    assert {"Children's welfare", "Young adults' welfare a year"} <= labels.keys()
