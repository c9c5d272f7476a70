"""``store=``: what is read, what is read again, and what goes wrong."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import nibabel
import numpy as np
import pytest
import zarr

import funcreg as fr
from funcreg.cli import main
from funcreg.data import build_study, limits
from funcreg.data.images.files import Image
from funcreg.data.store.chunks import StoredArray
from funcreg.parallel import Runner
from tests.helpers import fit
from tests.large.studies import ball, matrix_of, smooth_study

FORMULA = "y ~ age + img(x)"
AFFINE = np.diag([2.0, 2.0, 2.0, 1.0])


class Folder:
    """A file for each subject, and a count of those whose values are read."""

    def __init__(self, path, monkeypatch):
        self.table, self.images = smooth_study(n=70)
        self.table["id"] = [f"sub-{at:02}" for at in range(70)]
        self.pattern = str(path / "{id}.nii.gz")
        self.store = path / "store"
        self.array = self.store / "x.zarr"
        for at in range(70):
            self.write(at)
        self.reads = []
        read = Image.read
        monkeypatch.setattr(Image, "read", lambda image: self.reads.append(image.title) or read(image))

    def write(self, at):
        nibabel.save(nibabel.Nifti1Image(self.images[at], AFFINE), self.pattern.format(id=self.table.id[at]))

    def study(self, table=None, **options):
        self.reads.clear()
        options = {"images": self.pattern, "mask": ball(), "store": self.store, "runner": Runner(2)} | options
        return build_study(FORMULA, self.table if table is None else table, **options)

    def files_read(self):
        return sorted(name for name in self.reads if name.startswith("sub-"))

    def assert_whole(self, study, rows=slice(None)):
        np.testing.assert_array_equal(study.images.dense(), self.images[rows][:, ball()])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    return Folder(tmp_path, monkeypatch)


def test_each_file_is_read_once_into_an_array_that_zarr_opens(folder):
    folder.assert_whole(folder.study())
    assert len(folder.files_read()) == len(set(folder.files_read())) == 70
    np.testing.assert_array_equal(zarr.open_array(folder.array, mode="r")[:70], folder.images[:, ball()])
    folder.assert_whole(folder.study())
    assert folder.files_read() == []
    assert not any(b"sub-" in path.read_bytes() for path in folder.store.rglob("*.json"))


def test_other_rows_in_another_order_read_only_what_is_new(folder):
    first = folder.study(folder.table[:40])
    rows = np.random.default_rng(0).permutation(70)[:50]
    folder.assert_whole(folder.study(folder.table.iloc[rows]), rows)
    assert folder.files_read() == [f"sub-{at:02}.nii.gz" for at in np.sort(rows[rows >= 40])]
    folder.assert_whole(first, slice(40))


def test_a_changed_file_is_read_again_even_with_its_old_size_and_date(folder):
    folder.pattern = folder.pattern.removesuffix(".gz")
    for at in range(70):
        folder.write(at)
    folder.study()
    before = os.stat(path := folder.pattern.format(id="sub-07"))
    folder.images[7] += 1
    folder.write(7)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    folder.assert_whole(folder.study())
    assert folder.files_read() == ["sub-07.nii"]


def test_the_other_file_of_a_pair_counts(folder):
    folder.pattern = folder.pattern.replace(".nii.gz", ".hdr")
    for at in range(70):
        folder.write(at)
    folder.study()
    folder.images[3] += 1
    folder.images[3].T.tofile(folder.pattern.format(id="sub-03").replace(".hdr", ".img"))
    folder.assert_whole(folder.study())


@pytest.mark.parametrize("change", [{"mask": np.roll(ball(), 1, 0)}, {"resolution": 4}, {"missing_value": 0}], ids=str)
def test_other_settings_refresh_it_and_an_earlier_fit_says_so(folder, change):
    earlier = folder.study()
    found = folder.study(**change).images.dense()
    assert len(folder.files_read()) == 70
    np.testing.assert_array_equal(found, folder.study(store=None, **change).images.dense())
    if "missing_value" not in change:  # which leaves the same values
        with pytest.raises(fr.InputError, match="no longer as this fit found it"):
            earlier.images.dense()


def test_an_array_or_a_4d_file_that_changes_is_stored_again_in_the_same_room(folder, tmp_path):
    def as_file():
        nibabel.save(nibabel.Nifti1Image(np.moveaxis(folder.images, 0, -1), AFFINE), tmp_path / "all.nii.gz")
        return str(tmp_path / "all.nii.gz")

    for given in (lambda: folder.images, as_file):
        shutil.rmtree(folder.store, ignore_errors=True)
        sizes = []
        for _ in range(2):
            folder.images += 1
            folder.assert_whole(folder.study(images=given()))
            sizes.append(sum(path.stat().st_size for path in (folder.array / "c").rglob("0") if path.is_file()))
        assert sizes[0] == sizes[1]


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[100] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("name", "harm"),
    [
        ("c/1/0", flip_a_bit),
        ("c/1/0", os.remove),
        ("c/1/0", lambda path: os.truncate(path, 1000)),
        ("rows/1.json", lambda path: os.truncate(path, 50)),
    ],
)
def test_damage_is_an_error_and_the_next_call_mends_it(folder, name, harm):
    earlier = folder.study()
    harm(folder.array / name)
    if name.startswith("c"):
        with pytest.raises(fr.InputError, match="damaged"):
            earlier.images.dense()
    with pytest.raises(fr.InputError, match=r"damaged: 1 of its chunks.*repeat the call"):
        folder.study()
    folder.assert_whole(folder.study())
    assert len(folder.files_read()) == 16


@pytest.mark.parametrize("content", ["notes", "array", "broken", "later"])
def test_a_folder_that_is_not_ours_is_left_alone(folder, content):
    if content == "notes":
        folder.array.mkdir(parents=True)
        (folder.array / "notes.txt").write_text("mine")
    elif content == "array":
        zarr.create_array(folder.array, data=np.ones((4, 4)))
    else:
        folder.study()
        described = json.loads((folder.array / "zarr.json").read_text())
        described["attributes"]["funcreg"]["format"] = 2
        (folder.array / "zarr.json").write_text(json.dumps(described)[: 60 if content == "broken" else None])
    before = sorted(folder.array.rglob("*"))
    with pytest.raises(fr.InputError, match="later funcreg" if content == "later" else "not one of funcreg's"):
        folder.study()
    assert sorted(folder.array.rglob("*")) == before


def test_a_full_disk_is_an_error_and_what_was_stored_is_kept(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
        with pytest.raises(fr.InputError, match=r"its disk has 0\.00 GB free"):
            folder.study()
    put = zarr.storage.LocalStore.set

    async def filling(store, key, value):
        if key == "c/2/0":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        await put(store, key, value)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.storage.LocalStore, "set", filling)
        with pytest.raises(fr.InputError, match=r"No space left.*repeat the call"):
            folder.study(runner=Runner())
    folder.assert_whole(folder.study())
    assert len(folder.files_read()) == 70 - 32


def test_a_killed_import_resumes(folder, tmp_path, pytestconfig):
    folder.table.to_csv(tmp_path / "table.csv")
    script = f"""
import os, signal
from funcreg.data import build_study
from funcreg.data.images.files import Image
from tests.large.studies import ball
read = Image.read
Image.read = lambda image: os.kill(os.getpid(), signal.SIGKILL) if "sub-50" in image.name else read(image)
options = dict(images={folder.pattern!r}, mask=ball(), store={str(folder.store)!r})
build_study({FORMULA!r}, {str(tmp_path / "table.csv")!r}, **options)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=pytestconfig.rootpath).returncode == -signal.SIGKILL
    folder.assert_whole(folder.study())
    assert folder.files_read() == [f"sub-{at}.nii.gz" for at in range(48, 70)]


def test_images_too_large_for_memory_are_sent_to_a_store(folder, monkeypatch):
    monkeypatch.setattr(limits, "_NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr(limits, "available_memory", lambda: 50_000)
    with pytest.raises(fr.InputError, match="Give store="):
        folder.study(store=None)
    folder.assert_whole(folder.study())


@pytest.mark.parametrize("store", [True, "", "a file"])
def test_a_store_must_be_a_folder(store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a file").write_text("mine")
    with pytest.raises(fr.InputError, match="path of a folder"):
        fit(FORMULA, *smooth_study(), store=store)


def test_surfaces_are_reused_too(tmp_path, monkeypatch):
    table, images = smooth_study(n=20, shape=(6, 8, 4))
    table["file"] = [str(tmp_path / f"{at}.func.gii") for at in range(20)]
    for path, image in zip(table.file, images, strict=True):
        nibabel.save(nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(image.ravel())]), path)
    surface = fr.Surface((np.random.default_rng(0).random((192, 3)), np.arange(190)[:, None] + np.arange(3)))
    for _ in range(2):
        result = fr.fit(
            "y ~ img(file)", table, geometry=surface, method="smoothridge", store=tmp_path / "store", groups=False
        )
        monkeypatch.setattr(StoredArray, "write", lambda *_: pytest.fail("it was stored again"))
    np.testing.assert_array_equal(matrix_of(result).dense(), images.reshape(20, -1))


def test_a_zarr_array_may_be_named_by_its_path_but_a_store_may_not(folder, tmp_path):
    zarr.create_array(tmp_path / "all.zarr", data=folder.images)
    folder.assert_whole(folder.study(images=str(tmp_path / "all.zarr")))
    with pytest.raises(fr.InputError, match="part of a store"):
        folder.study(images=str(folder.array))


def test_the_command_line_takes_a_store(folder, tmp_path):
    folder.table.to_csv(tmp_path / "table.csv")
    words = ["fit", FORMULA, str(tmp_path / "table.csv"), "--image", f"x={folder.pattern}", "--method", "smoothridge"]
    assert main([*words, "--store", str(folder.store), "--out", str(tmp_path / "out")]) == 0
    assert (folder.array / "c/0/0").exists()
