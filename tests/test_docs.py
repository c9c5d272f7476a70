"""The manual's Python, shell and R examples run and print what is shown, and its links lead somewhere."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from funcreg import datasets
from funcreg.cli import main
from funcreg.cli.demo import write_study
from funcreg.cli.parser import parse
from tests.manual import slurm
from tests.manual import study as manual_study
from tests.manual.examples import FENCE, ROOT, Session, blocks, is_excerpt

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
VIGNETTES = sorted((ROOT / "vignettes").glob("*.py"))
ON_THE_DEMO = [page for page in PAGES if any('"demo/data/' in code for _, _, code in blocks(page))]

pytestmark = pytest.mark.filterwarnings(
    "ignore::funcreg.errors.FuncregWarning", "error::funcreg.errors.ConvergenceWarning"
)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return manual_study.write(tmp_path_factory.mktemp("study"))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and page not in ON_THE_DEMO], ids=lambda page: page.name
)
def test_examples_run(page, study, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(study, tmp_path / "study"))
    with slurm.queue(tmp_path / "slurm", monkeypatch):
        Session().run(page)


def test_the_options_shown_alone_are_taken(study, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(study, tmp_path / "study"))
    manual_study.write_volume(Path("atlas.nii.gz"), 1 + np.indices((8, 8, 6))[0] // 4)
    (shown,) = [code for language, _, code in blocks(ROOT / "docs/command-line.md") if language == "text"]
    command = ["fit", "age ~ img(x)", "participants.tsv", "--image", "maps/{participant_id}_falff.nii.gz"]
    for line in shown.splitlines():
        assert main([*command, *shlex.split(line), "--out", "out", "--overwrite", "--n-jobs", "1"]) == 0, line


def test_examples_run_after_the_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = parse(["demo"])
    write_study(datasets.adhd_brain(options.seed, options.effect), Path(options.out, "data"), overwrite=False)
    session = Session()
    assert ON_THE_DEMO[0].name == "README.md"
    for page in ON_THE_DEMO:
        session.run(page)


@pytest.mark.parametrize(
    ("shown", "is_current"),
    [
        ("AUC is 0.810\n...\np = 0.001", True),
        ("AUC is 0.811", True),
        ("AUC is 0.812", False),
        ("p = 0.002", False),
        ("in 82 voxels", False),
        ("AUC is -0.810", False),
        ("p = 0.001\n...\nAUC is 0.810", False),
        ("AUC is 0.810 p = 0.001", False),
    ],
)
def test_stale_output_is_noticed(shown, is_current):
    assert is_excerpt(shown, "Held-out AUC is 0.810\nin 81 voxels\np = 0.001") == is_current


def prose(page):
    text = page.read_text(encoding="utf-8")
    return FENCE.sub("", text) if page.suffix == ".md" else "\n".join(re.findall(r"(?m)^# (.*)", text))


def links(page):
    """Each relative link's file and anchor, as a clone has them."""
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def anchors(page):
    """Those of the headings, as GitHub spells them. ``mkdocs build --strict`` checks the site's."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES + VIGNETTES, ids=lambda page: page.name)
def test_links_work_in_a_clone(page):
    for target, anchor in links(page):
        assert target.exists() and not target.is_relative_to(ROOT / "docs/vignettes"), f"a clone has no {target}"
        assert not anchor or anchor in anchors(target), f"{target.name} has no heading #{anchor}"


@pytest.mark.parametrize("page", PAGES[1:] + VIGNETTES, ids=lambda page: page.name)
def test_links_work_in_the_site(page):
    for_site = runpy.run_path(ROOT / "docs/site_links.py")["for_site"]
    built = [ROOT / "docs/vignettes" / f"{one.stem}.md" for one in VIGNETTES]
    site = {*PAGES[1:], *built, *(ROOT / "docs/images").iterdir()}
    folder = ROOT / ("docs/vignettes" if page in VIGNETTES else "docs")
    paths = re.findall(r"\]\((?!https?:)([^)#]+)", for_site(prose(page), page in VIGNETTES))
    assert [path for path in paths if (folder / path).resolve() not in site] == []


def test_every_page_can_be_found():
    in_readme = {target for target, _ in links(PAGES[0])}
    assert [page.name for page in PAGES[1:] if page not in in_readme] == ["index.md"]
    menu = re.findall(r"(?m)(\w[\w-]*)\.md$", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"))
    assert sorted(menu) == sorted(page.stem for page in PAGES[1:] + VIGNETTES)
