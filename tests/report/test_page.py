import os
import re
import shutil

import numpy as np
import pytest

import funcreg as fr
from tests.results.studies import AFFINE, SHORT_PATH, fit, niftis, study

NAME = "<script>alert(1)</script>"
PATIENCE = 300_000  # milliseconds, enough for a busy machine


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not installed.")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, timeout=PATIENCE)


def new_page(browser, **options):
    page = browser.new_page(**options)
    page.set_default_timeout(PATIENCE)
    return page


def wait_for_viewers(page):
    """Waits by a locator: ``wait_for_function`` polls with eval, which the page's security policy forbids."""
    page.locator(".viewer:not([data-ready])").first.wait_for(state="detached")


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    table, images = study((6, 5, 4))
    formula = f"dx ~ `{NAME}` + img(x)"
    result = fit(formula, table.rename(columns={"age": NAME}), niftis(images), family="binomial", method=SHORT_PATH)
    path, atlas = tmp_path_factory.mktemp("report") / "report.html", (np.ones((6, 5, 4)), {1: "<img src=x>"})
    result.report(path, result.confounding(19), result.evaluate(), atlas=atlas)
    return result, path


@pytest.mark.parametrize("width", [1200, 360])
def test_the_report_works_offline_in_a_browser(browser, report, width):
    page, troubles = new_page(browser, viewport={"width": width, "height": 800}, offline=True), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happening: troubles.append(happening))
    page.on("request", lambda request: request.url.startswith(("data:", "blob:", "file:")) or troubles.append(request))
    page.goto(report[1].as_uri())
    wait_for_viewers(page)
    order = ["Verdict", "Sample", "Map", "Covariates", "Tuning", "Tests", "Confounding", "Accuracy", "Methods"]
    assert page.locator("h2").all_inner_texts() == order
    coloured = """[...document.querySelectorAll('img, .slices canvas')].map(picture => {
        const context = new OffscreenCanvas(200, 200).getContext('2d');
        context.drawImage(picture, 0, 0, 200, 200);
        const pixels = context.getImageData(0, 0, 200, 200).data;
        return pixels.some((red, at) => at % 4 === 0 && Math.abs(red - pixels[at + 2]) > 30);
    })"""
    assert page.evaluate(coloured) == [True] * 13
    assert NAME in page.inner_text("h1") and NAME in page.locator("td").all_inner_texts()
    assert page.locator("option").all_inner_texts() == ["x: weights", "x: pattern", NAME]
    assert "<img src=x> (100%)" in page.inner_text("main")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert not troubles


def test_a_slow_viewer_is_waited_for_under_the_security_policy(browser, report):
    page = new_page(browser)
    violations = []
    page.on("console", lambda message: violations.append(message.text))
    page.goto(report[1].as_uri())
    wait_for_viewers(page)
    assert "unsafe-eval" not in page.locator("meta[http-equiv=Content-Security-Policy]").get_attribute("content")
    page.locator(".viewer").last.evaluate(
        "viewer => { delete viewer.dataset.ready; setTimeout(() => viewer.dataset.ready = 'late', 500); }"
    )
    wait_for_viewers(page)
    assert page.locator(".viewer[data-ready=late]").count() == 1
    assert not violations


def test_the_viewer_reads_the_map_at_the_place_it_names(browser, report):
    page, values = new_page(browser), report[0].maps["x"]
    page.goto(report[1].as_uri())
    viewer = page.locator(".viewer[data-ready]").first

    def readout():
        *position, value = map(float, re.findall(r"-?[\d.]+(?:e-\d+)?", viewer.locator("output").inner_text()))
        index = tuple(np.linalg.solve(AFFINE, [*position, 1])[:3].round().astype(int))
        assert value == pytest.approx(values[index], rel=1e-3)
        return index

    assert abs(values[readout()]) == np.abs(values).max()
    axial = viewer.locator(".slices canvas").nth(2)
    side = axial.bounding_box()["width"]
    axial.click(position={"x": 0.9 * side, "y": 0.95 * side})
    assert readout()[:2] == (0, 0)  # right and back
    viewer.locator(".slices input").nth(1).fill("4")
    assert readout()[:2] == (0, 4)


def test_the_methods_give_what_a_paper_needs(report):
    methods = report[1].read_text(encoding="utf-8").partition("<h2>Methods")[2]
    for fact in ("dx = patient", "5-fold", "19 draws", "Reiss PT", f"funcreg {fr.__version__}", "seed 0"):
        assert fact in methods


def test_a_response_image_and_a_loaded_model_have_reports(tmp_path):
    result = fit("img(x) ~ sex", *study(), method="voxelwise")
    result.save(tmp_path / "model")
    analyses = result.permutation_test(39), result.evaluate(), result.regions("sex", threshold=1.25)
    fr.load(tmp_path / "model").report(tmp_path / "report.html", *analyses)
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "sex is detectably associated with x" in text and "exceeds 1.25" in text and "Confounding" not in text
    assert re.findall("<h2>(.*)</h2>", text) == ["Verdict", "Sample", "Tests", "Maps", "Model", "Accuracy", "Methods"]
    assert text.index("<h2>Maps") < text.index("are not a test") < text.index("exceeds 1.25")


def test_a_report_refuses_what_is_not_its_own(report, tmp_path):
    result, path = report
    other = fit("y ~ img(x)", *study()).permutation_test(1)
    for analysis, message in ((other, "another fit"), (result.cv_results, "cannot show a DataFrame")):
        with pytest.raises(fr.InputError, match=message):
            result.report(tmp_path / "report.html", analysis)
    assert not os.listdir(tmp_path)
    with pytest.raises(fr.InputError, match="overwrite=True"):
        result.report(path)
