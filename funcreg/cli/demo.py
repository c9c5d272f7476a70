"""``funcreg demo``: a simulated study, written as files and analysed by ``funcreg analyze``."""

import argparse
import shlex
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd

from funcreg import datasets
from funcreg.arguments import as_number
from funcreg.cli import analyze
from funcreg.cli.console import show
from funcreg.cli.outputs import Folder, write_table
from funcreg.cli.parser import parse
from funcreg.errors import InputError
from funcreg.files import atomic_write

_STORY = """\
This is a simulated study of {rows} children, each with a whole brain at 6 mm.
The atlas is simulated too. Age and sex shape both the image and the diagnosis,
so the image would seem to predict the diagnosis even with no effect of its own.
Here its own effect, in a left frontal and a right parietal region, is {effect:g} in
log odds per standard deviation; --effect sets another.
"""


def run(options: argparse.Namespace) -> int:
    data = Folder(options.out, options.overwrite).path / "data"
    if data.exists() and not options.overwrite:
        raise InputError(f"{data} exists already. Give another --out, or --overwrite to replace the study in it.")
    as_number("--permutations", options.permutations, least=19, whole=True)
    seed = as_number("--seed", options.seed, whole=True)
    study = datasets.adhd_brain(seed, as_number("--effect", options.effect, most=10))
    write_study(study, data, options.overwrite)
    command = ["analyze", "adhd ~ age + sex + img(falff)", str(data / "participants.tsv")]
    command += ["--image", f"falff={data / '{participant_id}_falff.nii.gz'}", "--atlas", str(data / "atlas.nii.gz")]
    command += ["--permutations", str(options.permutations)] * (options.permutations != 999) + ["--out", options.out]
    command += ["--overwrite"] * options.overwrite + ["--seed", str(options.seed)] * bool(options.seed)
    show(f"{_STORY.format(rows=len(study.table), effect=options.effect)}\n$ funcreg {shlex.join(command)}\n")
    return analyze.run(parse([*command, f"--n-jobs={options.n_jobs}", *["--traceback"] * options.traceback]))


def write_study(study: datasets.Simulation, folder: Path, overwrite: bool) -> None:
    """Write an image for each row, the table, and the atlas with its names."""
    folder.mkdir(parents=True, exist_ok=True)
    table = study.table.round({"age": 1, "iq": 0, "fd": 3})
    table.insert(0, "participant_id", [f"sub-{number:03d}" for number in range(1, len(table) + 1)])
    volumes = {f"{name}_falff": image for name, image in zip(table["participant_id"], study.images, strict=True)}
    for name, values in (volumes | {"atlas": np.asarray(study.groups, np.int16)}).items():
        image = nibabel.Nifti1Image(values, study.affine)
        image.set_sform(study.affine, "mni")
        with atomic_write(folder / f"{name}.nii.gz", overwrite) as path:
            image.to_filename(path)
    names = pd.DataFrame({"index": range(1, len(study.names) + 1), "name": study.names})
    for name, frame in {"participants": table, "atlas": names}.items():
        with atomic_write(folder / f"{name}.tsv", overwrite) as path:
            write_table(frame, path)
