"""The simulated files that the manual's examples read. To try them yourself:

python -m tests.manual.study FOLDER
"""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import rdata
from nilearn.datasets import load_fsaverage
from scipy import ndimage, special

from tests.places import studies


def write(folder):
    """A table of 80 children with a small volume for each, and the same children's other files."""
    rng = np.random.default_rng(0)
    n = 80
    age = rng.uniform(7, 20, n)
    images = ndimage.gaussian_filter(rng.standard_normal((n, 8, 8, 6)), (0, 0.7, 0.7, 0.7)) * 4
    images[:, 5:, 5:, 3:] += 0.2 * age[:, None, None, None]
    signal = images[:, 1:4, 1:4, 1:4].mean(axis=(1, 2, 3))
    signal /= signal.std()
    table = pd.DataFrame(
        {
            "participant_id": [f"sub-{row:02d}" for row in range(n)],
            "age": age,
            "sex": rng.choice(["F", "M"], n),
            "iq": rng.normal(105, 15, n),
            "fd": rng.gamma(4, 0.03, n),
            "site": rng.choice(["east", "north", "west"], n),
            "adhd": rng.binomial(1, special.expit(2 * signal - 0.15 * (age - 13))),
            "score": 2 * signal + 0.1 * age + rng.standard_normal(n),
        }
    )
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)
    for name, image in zip(table.participant_id, images, strict=True):
        write_volume(folder / f"maps/{name}_falff.nii.gz", image)
    add_other_geometries(folder, table, rng)
    add_visits(folder, table[:40], images[:40], rng)
    add_bids(folder / "bids", table, images)
    rdata.write_rda(folder / "study.RData", {"subjects": table[["age", "score"]], "scans": {"left": images[:, :4]}})
    return folder


def write_volume(path, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(np.float32(values), np.diag([3.0, 3, 3, 1])).to_filename(path)


def add_visits(folder, table, images, rng):
    """Two or three yearly scans of each child, in which one corner grows."""
    visits = table.rename(columns={"participant_id": "subject"})
    visits = visits.loc[visits.index.repeat(2 + visits.index % 2), ["subject", "age", "sex", "score"]]
    visits["years"] = visits.groupby("subject").cumcount()
    visits["score"] += 0.5 * rng.standard_normal(len(visits))
    visits["falff"] = "visits/" + visits.subject + "_year-" + visits.years.astype(str) + ".nii.gz"
    for visit in visits.itertuples():
        image = images[visit.Index] + 0.5 * rng.standard_normal(images.shape[1:])
        image[5:, 5:, 3:] += 0.4 * visit.years
        write_volume(folder / visit.falff, image)
    visits.to_csv(folder / "visits.tsv", sep="\t", index=False)


def add_bids(folder, table, images):
    """Derivatives under XCP-D's names. The last child has none."""
    for name, image in zip(table.participant_id[:-1], images[:-1], strict=True):
        stem = f"{name}_task-rest_space-MNI152NLin6Asym_res-2"
        write_volume(folder / f"derivatives/xcp_d/{name}/func/{stem}_stat-alff_boldmap.nii.gz", image)
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)


def add_other_geometries(folder, table, rng):
    """Surfaces, CIFTI files, matrices and a table of regions, each of which follows age somewhere."""

    def values(size):
        return np.float32(rng.normal(2.5, 0.2, (len(table), size)) + 0.03 * np.outer(table.age, np.arange(size) < 4))

    places = studies.grayordinates()
    cortex = load_fsaverage("fsaverage5")["pial"].parts["left"].coordinates
    is_front = cortex[:, 1] > 0
    patch = np.linalg.norm(cortex - (-40, 35, 25), axis=1) < 12
    for name in (
        "hcp",
        "matrices",
        "freesurfer/fsaverage5/label",
        *(f"freesurfer/{one}/surf" for one in table.participant_id),
    ):
        (folder / name).mkdir(parents=True)
    for side, (vertices, faces) in {"l": studies.LEFT, "r": studies.RIGHT}.items():
        mesh = [nib.gifti.GiftiDataArray(np.float32(vertices), "pointset"), nib.gifti.GiftiDataArray(faces, "triangle")]
        nib.GiftiImage(darrays=mesh).to_filename(folder / f"hcp/{side.upper()}.midthickness.surf.gii")
        colours = np.array([[9, 0, 0, 0], [0, 9, 0, 0]])
        nib.freesurfer.write_annot(
            folder / f"freesurfer/fsaverage5/label/{side}h.aparc.annot",
            is_front.astype(int),
            colours,
            ["back", "front"],
        )
        thinning = 0.04 * np.outer(table.age - 13, patch) * (side == "l")
        for name, thickness in zip(table.participant_id, rng.normal(2.5, 0.2, thinning.shape) - thinning, strict=True):
            image = nib.MGHImage(np.float32(thickness)[:, None, None], np.eye(4))
            image.to_filename(folder / f"freesurfer/{name}/surf/{side}h.thickness.fsaverage5.mgh")
    for name, myelin, matrix in zip(table.participant_id, values(len(places)), values(144), strict=True):
        studies.write_cifti(folder / f"hcp/{name}.dscalar.nii", myelin[None], places)
        np.savetxt(folder / f"matrices/{name}.tsv", matrix.reshape(12, 12) + matrix.reshape(12, 12).T, delimiter="\t")
    (folder / "networks.txt").write_text("visual\nmotor\ndefault\n" * 4)
    regions = pd.DataFrame(values(10), columns=[f"lh_area{number}_thickness" for number in range(10)])
    table.join(regions).to_csv(folder / "regions.csv", index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="a new folder")
    target = parser.parse_args().folder
    target.mkdir(parents=True)
    write(target)
