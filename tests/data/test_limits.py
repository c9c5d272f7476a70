import gzip
import subprocess
import sys

import nibabel
import numpy as np
import pytest

from funcreg.data import build_study, limits, read_table
from funcreg.errors import InputError

NAMES = [f"a{i}" for i in range(100)]
SUM = "(" + " + ".join(NAMES) + ")"


def write_header(path, shape):
    header = nibabel.Nifti1Header()
    header.set_data_shape(shape)
    header["vox_offset"] = 352
    path.write_bytes(header.binaryblock + bytes(100))


def test_headers_that_claim_terabytes(tmp_path, table):
    write_header(tmp_path / "one.nii", (10_000, 10_000, 10_000))
    write_header(tmp_path / "all.nii", (10_000, 10_000, 10_000, 24))
    for options in (
        {"images": [tmp_path / "one.nii"] * 24},
        {"images": tmp_path / "all.nii", "resolution": 1000},
        {"images": np.eye(24), "mask": tmp_path / "one.nii"},
    ):
        with pytest.raises(InputError, match=r"GB of memory.*mask and resolution"):
            build_study("y ~ img(x)", table, **options)


def test_an_array_larger_than_memory_is_refused_by_its_shape():
    images = np.broadcast_to(np.arange(10_000.0)[:, None], (10_000, 20_000_000))
    with pytest.raises(InputError, match="mask, or a coarser resolution"):
        build_study("y ~ img(x)", {"y": range(10_000)}, images=images)


@pytest.mark.parametrize("name", ["table.csv.gz", "table.rds"])
def test_a_packed_table_is_judged_by_its_unpacked_size(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "available_memory", lambda: 40e6)
    (tmp_path / name).write_bytes(gzip.compress(b"1,2\n" * 5_000_000, 1))
    with pytest.raises(InputError, match="GB of memory"):
        read_table(tmp_path / name)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on address space")
def test_a_limit_on_address_space_counts(tmp_path):
    write_header(tmp_path / "all.nii", (100, 100, 100, 750))
    code = (
        "import resource, sys; from funcreg.data import build_study;"
        "resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30,) * 2);"
        "build_study('y ~ img(x)', {'y': range(750)}, images=sys.argv[1])"
    )
    result = subprocess.run([sys.executable, "-c", code, tmp_path / "all.nii"], capture_output=True, text=True)
    assert "InputError: The 750 images of 'x' would take 3.00 GB" in result.stderr
    assert "mask, or a coarser resolution" in result.stderr


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/step/memory.current": "1",
                "job/memory.max": "1000",
                "job/memory.current": "700",
                "job/memory.stat": "anon 400\ninactive_file 200\nactive_file 100\n",
            },
        ),
        (
            "5:cpu:/\n4:memory:/docker/unmounted",
            {
                "memory/memory.limit_in_bytes": "1000",
                "memory/memory.usage_in_bytes": "700",
                "memory/memory.stat": "total_inactive_file 300\ntotal_active_file 0\n",
            },
        ),
    ],
)
def test_a_containers_limit_counts(tmp_path, membership, files):
    for name, text in {"own": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(limits.cgroup_room(tmp_path, tmp_path / "own")) == [600]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (f"{SUM}^3", "products of terms"),
        (f"{SUM}:{SUM}:{SUM}", "products of terms"),
        (" * ".join(NAMES[:20]), "products of terms"),
        (f"{SUM}^2", "5,052 terms"),
        (":".join(NAMES[:7]), "over 6 variables"),
        ("C(a0):C(a1):C(a2)", "1,000,000 columns"),
        ("(" + " + ".join(f"C({name})" for name in NAMES[:18]) + ")^3", "interactions of factors"),
        ("a0 + " * 5000 + "a0", "characters"),
        ("(" * 99 + "a0" + ")" * 99, "deep"),
        ("I(" + "-" * 5000 + "a0)", "Cannot read|too long"),
        ("I(" + "a0 + " * 900 + "a0)", "too long"),
    ],
    ids=range(11),
)
def test_a_formula_that_is_too_large(terms, message):
    data = dict.fromkeys(["y", *NAMES], np.arange(100.0))
    with pytest.raises(InputError, match=message):
        build_study(f"y ~ {terms} + img(x)", data, images=np.eye(100))


def test_hundreds_of_covariates_are_within_the_limits():
    values = np.random.default_rng(0).normal(size=(601, 700))
    data = {f"gene_{i}": column for i, column in enumerate(values)}
    study = build_study("gene_0 ~ img(x) + " + " + ".join(list(data)[1:]), data, images=values[:2].T)
    np.testing.assert_array_equal(study.design.matrix[:, 1:], values[1:].T)
