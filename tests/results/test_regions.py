import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import funcreg as fr
from funcreg.data import Domain, Grid
from funcreg.results.maps import region_table
from tests.results.studies import AFFINE, fit


def regions_of(values, affine=None, atlas=None, threshold=None):
    grid = Grid(values.shape, affine)
    domain = Domain("x", grid, grid, np.ones(values.shape, bool), np.zeros(values.size))
    return region_table("x", values, domain, atlas, threshold)


def test_regions_have_size_sign_peak_and_labels():
    values, labels = np.zeros((6, 6, 4)), np.zeros((6, 6, 4), np.int16)
    values[0:2, 0:2, 1], values[1, 0, 1] = 1, 2
    values[2, 0:2, 1] = -4, -3  # touches the first, with the other sign
    values[2, 2, 1] = 0.5  # touches the first at an edge only
    labels[0], labels[1, 0] = 7, 9
    table = regions_of(values, AFFINE, (nib.Nifti1Image(labels, AFFINE), {7: "front", 9: "back"}))
    assert table[["size", "sign", "total", "peak"]].to_numpy().tolist() == [
        [2, -1, -7, -4],
        [4, 1, 5, 2],
        [1, 1, 0.5, 0.5],
    ]
    assert table.loc[2, ["peak_index", "x", "y", "z", "peak_label"]].tolist() == [(1, 0, 1), 8, -20, 9, "back"]
    assert table.labels[2] == "front (50%); unlabelled (25%); back (25%)"
    assert list(regions_of(values, threshold=1.5)["size"]) == [2, 1]
    assert regions_of(0 * values, AFFINE, labels).empty
    with pytest.raises(fr.InputError, match="threshold"):
        regions_of(values, threshold=-1)


def test_a_dense_map_states_its_threshold():
    table = regions_of(np.array([0.1, 8, 3, 1.9, -0.2, -2.5]))
    assert table.attrs["threshold"] == 2 and "|value| > 2" in str(table)
    assert list(table.total) == [11, -2.5]


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(arrays(float, array_shapes(max_dims=4, max_side=4), elements=st.integers(-3, 3)), st.integers(0, 3))
def test_regions_share_out_the_voxels_beyond_the_threshold(values, threshold):
    table, beyond = regions_of(values, AFFINE, threshold=threshold), values[np.abs(values) > threshold]
    assert (table["size"].sum(), table.total.abs().sum()) == (len(beyond), np.abs(beyond).sum())
    assert [values[index] for index in table.peak_index] == list(table.peak)
    assert table.total.abs().is_monotonic_decreasing


def test_the_default_fit_lists_two_strong_blobs_first():
    study = fr.datasets.adhd()
    truth = fr.datasets.adhd(effect=1.0).truth
    y = np.tensordot(study.images, truth, 2) + 0.3 * np.random.default_rng(0).standard_normal(333)
    first = fit("y ~ img(x)", {"y": y}, study.images, method=None).regions().head(2)
    assert sorted(first.sign) == [-1, 1]
    assert [np.sign(truth[index]) for index in first.peak_index] == list(first.sign)
