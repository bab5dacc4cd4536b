"""Time the rendering of the report and the explorer's response to a slider, relative to one solve in the same run.

    python benchmarks/pages.py DATA

The script needs the extra `explore`, Playwright and Chromium.
"""

import argparse
import shutil
import statistics
import tempfile
import threading
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

import spatial_ge as sg
from spatial_ge.config import read_config
from spatial_ge.explorer.startup import open_explorer
from spatial_ge.report.tables.study import StudyTables
from spatial_ge.workflows.sources import open_dataset

CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
]
REPEAT_COUNT = 9
# Returns the seconds from one step of the slider until the frame with the new result is painted.
SLIDER_STEP_SCRIPT = """async () => {
    const slider = document.querySelector(".sliders:not([hidden]) [type=range]");
    const updated = new Promise((resolve) =>
        new MutationObserver(resolve).observe(document.getElementById("finding"), { childList: true }));
    const start = performance.now();
    slider.stepDown();
    slider.dispatchEvent(new Event("input", { bubbles: true }));
    await updated;
    await new Promise((resolve) => requestAnimationFrame(() => requestAnimationFrame(resolve)));
    return (performance.now() - start) / 1000;
}"""


def time_report_and_solve(data: str, path: Path) -> tuple[float, float]:
    """Return the seconds that writing the report to `path` takes, and the median seconds of one solve.

    The report's time includes its imports, its tables, the three solves of its evidence, and reading the outlines.
    """
    study = sg.study(sg.calibrate(open_dataset(data)))
    tables, solve_times = StudyTables(study), []
    for _ in range(REPEAT_COUNT):
        start = time.perf_counter()
        sg.solve(study["housing"].economy, study.baseline)
        solve_times.append(time.perf_counter() - start)
    start = time.perf_counter()
    from spatial_ge.report.pages.builder import Page
    from spatial_ge.report.pages.study import add_study

    page = Page(study.baseline.economy.places)
    add_study(page, tables)
    page.write(path)
    return time.perf_counter() - start, statistics.median(solve_times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    data = parser.parse_args().data
    with tempfile.TemporaryDirectory() as temporary_directory:
        report_path = Path(temporary_directory) / "report.html"
        render_seconds, solve_seconds = time_report_and_solve(data, report_path)
        times = {
            "One solve": solve_seconds,
            f"Drawing the report ({report_path.stat().st_size / 1e6:.1f} MB)": render_seconds,
        }

    from spatial_ge.explorer.server import LOOPBACK_HOST, build_server, create_listener

    server = build_server(open_explorer(data, read_config(None)))
    with create_listener(0) as listener, sync_playwright() as playwright:
        thread = threading.Thread(target=server.run, args=[[listener]], daemon=True)
        thread.start()
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=CHROMIUM_FLAGS)
        page = browser.new_page(viewport={"width": 1400, "height": 850})
        page.goto(f"http://{LOOPBACK_HOST}:{listener.getsockname()[1]}/")
        for policy in ("Grant", "Floor", "Foundation", "Tax swap", "Equalization", "Subsidy", "Housing"):
            page.get_by_role("radio", name=policy, exact=True).check()
            page.wait_for_selector("#explorer[aria-busy=false]")
            times[f"Explorer: {policy}"] = statistics.median(
                page.evaluate(SLIDER_STEP_SCRIPT) for _ in range(REPEAT_COUNT)
            )
        browser.close()
        server.should_exit = True
        thread.join()
    for label, seconds in times.items():
        print(f"{label:<32}{seconds:6.2f} s {seconds / solve_seconds:6.1f} solves")


if __name__ == "__main__":
    main()
