"""Run a page's examples, and hold the output that it shows to what they print.

A block marked ``output`` is part of what the example before it prints; a line of ``...`` stands for lines left out.
A quotation under ``<!-- from FILE -->`` is part of the report that an example wrote to that file.
"""

import contextlib
import html
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from funcreg.cli import main

ROOT = Path(__file__).parents[2]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
QUOTATION = re.compile(r"^<!-- from (\S+) -->\n\n?((?:>.*\n)+)", re.MULTILINE)
DECIMAL = re.compile(r"(\d+\.\d+)")


def blocks(page):
    """Each fenced block's language, first line number and code."""
    text = page.read_text(encoding="utf-8")
    return [
        (found[2], text.count("\n", 0, found.start(3)) + 1, re.sub(f"(?m)^{found[1]}", "", found[3]))
        for found in FENCE.finditer(text)
    ]


def is_same_word(shown, printed):
    """Another machine may round the last of three or more significant digits the other way."""
    ours = DECIMAL.split(shown)
    theirs = DECIMAL.split(printed)
    return ours[::2] == theirs[::2] and all(
        abs(float(one) - float(other)) <= min(1.5 * 10 ** -len(one.partition(".")[2]), 0.01 * float(one))
        for one, other in zip(ours[1::2], theirs[1::2], strict=True)
    )


def is_excerpt(shown, printed):
    """Whether the passages of ``shown``, between its ellipses, come in ``printed`` in the same order."""
    words = printed.split()
    start = 0
    for passage in map(str.split, re.split(r"(?<!\S)\.\.\.(?!\S)", shown)):
        places = range(start, len(words) - len(passage) + 1)
        found = next((at for at in places if all(map(is_same_word, passage, words[at : at + len(passage)]))), None)
        if found is None:
            return False
        start = found + len(passage)
    return True


def check_set_up(line):
    """``make`` and ``pip`` would run the tests again or reach the network, so only their names are checked."""
    program, *words = shlex.split(line, comments=True)
    if program == "make":
        targets = re.findall(r"^([a-z]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
        assert {word for word in words if "=" not in word} <= set(targets), line
    else:
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
        asked = re.fullmatch(r"install \.(?:\[(.+)\])?", " ".join(words))
        assert asked and set(asked[1].split(",") if asked[1] else ()) <= set(extras), line


def run_shell(code):
    lines = code.replace("\\\n", " ").splitlines()
    commands = [line for line in lines if not line.startswith(("make ", "pip "))]
    for line in set(lines) - set(commands):
        check_set_up(line)
    if all(line.startswith("funcreg ") for line in commands):  # a new process would spend seconds on its imports
        for line in commands:
            assert main(shlex.split(line, comments=True)[1:]) == 0, line
        return
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    paths = {"PATH": path, "PYTHONPATH": str(ROOT)}
    script = ["bash", "-euo", "pipefail", "-c", "\n".join(commands)]
    done = subprocess.run(script, env=os.environ | paths, capture_output=True, text=True)
    assert done.returncode == 0, f"{code}\n{done.stderr}"
    print(done.stdout)


def run_r(code):
    done = subprocess.run(["Rscript", "--vanilla", "-"], input=code, capture_output=True, text=True)
    assert done.returncode == 0, f"{code}\n{done.stderr}"
    print(done.stdout)


class Session:
    """Pages read one after the other in the working folder. An example that one of them repeats runs only once."""

    def __init__(self):
        self.namespace = {"__name__": "__main__"}
        self.printed = {}

    def run(self, page):
        printed = ""
        for language, line, code in blocks(page):
            where = f"{page.name}:{line}"
            assert language in ("python", "sh", "r", "output", "text"), f"{where} would not be run"
            if language == "r" and page.name == "r-package.md":  # the tests in compat run that page
                continue
            if language == "r" and not shutil.which("Rscript") and os.environ.get("CI") != "true":
                printed = None
            elif language == "output" and printed is not None:
                assert code.strip() and is_excerpt(code, printed), f"{where} is out of date. It prints:\n{printed}"
            elif language in ("python", "sh", "r"):
                if code not in self.printed:
                    self.printed[code] = self._run_block(page, language, line, code)
                printed = self.printed[code]
        for name, quotation in QUOTATION.findall(page.read_text(encoding="utf-8")):
            report = html.unescape(re.sub(r"<[^>]*>", " ", Path(name).read_text(encoding="utf-8")))
            assert is_excerpt(re.sub(r"(?m)^>", "", quotation), report), f"{page.name} misquotes {name}:\n{quotation}"

    def _run_block(self, page, language, line, code):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if language == "python":
                may_lack_r = ".crosscheck(" in code and os.environ.get("CI") != "true"
                with contextlib.suppress(ImportError) if may_lack_r else contextlib.nullcontext():
                    # The blank lines make a traceback give the page's own line numbers.
                    exec(compile("\n" * (line - 1) + code, str(page), "exec"), self.namespace)
            else:
                (run_r if language == "r" else run_shell)(code)
        return printed.getvalue()
