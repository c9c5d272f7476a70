"""Remake docs/images/report.png from the report of `make demo`. It needs Chromium and the test extra.

python docs/report_picture.py demo/report.html
"""

import argparse
import io
import shutil
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

WIDTH = 760


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("report", type=Path)
    report = parser.parse_args().report.resolve()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 800})
        page.goto(report.as_uri())
        maps = page.locator("figure").first.bounding_box()
        sample_end = page.locator("h2").nth(2).bounding_box()["y"]
        whole = Image.open(io.BytesIO(page.screenshot(full_page=True)))
    columns = [whole.crop((0, 0, WIDTH, sample_end)), whole.crop((0, maps["y"], WIDTH, maps["y"] + maps["height"]))]
    picture = Image.new("RGB", (2 * WIDTH, max(column.height for column in columns) + 20), "white")
    for at, column in enumerate(columns):
        picture.paste(column, (at * WIDTH, 10))
    picture.save(Path(__file__).parent / "images/report.png", optimize=True)


if __name__ == "__main__":
    main()
