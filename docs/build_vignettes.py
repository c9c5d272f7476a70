"""Run the vignettes, and write each as a Markdown page with its figures into docs/vignettes/.

    python docs/build_vignettes.py [name ...]

FUNCREG_VIGNETTES=small runs them at a reduced size. FUNCREG_STROKE names the folder of the stroke data.
"""

import argparse
import os
import re
import shutil
import tempfile
import time
from pathlib import Path

import jupytext
from nbconvert import MarkdownExporter
from nbconvert.preprocessors import ExecutePreprocessor
from nbformat.v4 import new_markdown_cell, new_output

DOCS = Path(__file__).resolve().parent
SOURCES = {path.stem: path for path in sorted((DOCS.parent / "vignettes").glob("*.py"))}
PAGES = DOCS / "vignettes"
REDUCED = """\
!!! warning "Built at a reduced size"
    These numbers come from fewer studies and permutations than the text assumes. `make docs` builds the full size.
"""
NO_STROKE = """\
!!! warning "Built without the data"
    `FUNCREG_STROKE` was not set, so this page shows its code and no results.
"""


def as_markdown(text):
    return new_output("display_data", {"text/markdown": text})


def as_text(text):
    return as_markdown(f"```output\n{text.rstrip()}\n```")


def tidied(output):
    """An output in the site's own style. Of stderr only the warnings are kept, without progress bars or paths."""
    if output.get("name") == "stderr":
        messages = dict.fromkeys(re.findall(r"\w*Warning: (.*)", output.text))
        return [as_markdown(f'!!! note "Warning from this code"\n    {message}') for message in messages]
    if output.output_type == "stream":
        return [as_text(output.text)]
    if table := re.search(r'<table[^>]*class="dataframe">(.*)</table>', output.data.get("text/html", ""), re.DOTALL):
        return [as_markdown(f"<table>{table[1]}</table>")]
    return [as_text(output.data["text/plain"])] if list(output.data) == ["text/plain"] else [output]


def build(name):
    notebook = jupytext.read(SOURCES[name])
    runner = ExecutePreprocessor(timeout=None, kernel_name="python3", coalesce_streams=True)
    notice = REDUCED if os.environ.get("FUNCREG_VIGNETTES") == "small" else ""
    needs_stroke = any("needs-stroke" in cell.metadata.get("tags", ()) for cell in notebook.cells)
    if needs_stroke and not os.environ.get("FUNCREG_STROKE"):
        runner.skip_cells_with_tag, notice = "needs-stroke", NO_STROKE
    with tempfile.TemporaryDirectory() as folder:
        # A socket in a private folder keeps other users of the machine away from the kernel.
        sockets = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        runner.config.KernelManager.update(sockets)
        runner.preprocess(notebook, {"metadata": {"path": folder}})
        shutil.rmtree(PAGES / name, ignore_errors=True)
        (PAGES / name).mkdir(parents=True)
        reports = [Path(shutil.copy(report, PAGES / name)).name for report in sorted(Path(folder).glob("*.html"))]
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [new for output in cell.outputs for new in tidied(output)]
    notebook.cells[0].source = notebook.cells[0].source.replace("\n", f"\n\n{notice}", 1)  # under the title
    notebook.cells += [new_markdown_cell(f"[Open {report}]({name}/{report}), as written above.") for report in reports]
    notebook.cells.append(new_markdown_cell(f"This page is the output of `vignettes/{name}.py`."))
    text, resources = MarkdownExporter().from_notebook_node(notebook, {"output_files_dir": name})
    for path, content in resources["outputs"].items():
        (PAGES / path).write_bytes(content)
    (PAGES / f"{name}.md").write_text(text.replace("![png]", "![Drawn by the code above]"), encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"by default all of {', '.join(SOURCES)}")
    names = parser.parse_args().names or list(SOURCES)
    if unknown := [name for name in names if name not in SOURCES]:
        parser.error(f"there is no vignette {unknown[0]!r}. Give any of {', '.join(SOURCES)}.")
    if stroke := os.environ.get("FUNCREG_STROKE"):
        os.environ["FUNCREG_STROKE"] = str(Path(stroke).expanduser().resolve())  # vignettes run in a scratch folder
    for name in names:
        start = time.perf_counter()
        build(name)
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
