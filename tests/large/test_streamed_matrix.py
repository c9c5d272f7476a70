"""The streamed matrix and its views, against plain numpy."""

import os
import pickle
from functools import partial

import dask.array
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from funcreg.errors import InputError
from funcreg.matrix import LinearMap
from funcreg.matrix.streamed import Keeper, StreamedMatrix, Strip, source_of
from funcreg.parallel import Runner
from tests.helpers import seeded

HOLDERS = {
    "array": lambda values: values,
    "columns first": np.asfortranarray,
    "zarr": lambda values: zarr.create_array({}, data=values, chunks=(37, 16)),
    "dask": lambda values: dask.array.from_array(values, chunks=(50, 20)),
}


def streamed(arrays, columns, has_gaps=False, n_jobs=2):
    rows = np.arange(arrays[0].shape[0])
    strips = [Strip(source_of(array, array.shape[1]), rows, own) for array, own in zip(arrays, columns, strict=True)]
    centre = np.linspace(1, 2, sum(map(len, columns)))
    return StreamedMatrix.of(Keeper(strips, Runner(n_jobs)), np.float64, centre, has_gaps), centre


@settings(seeded, max_examples=25)
@given(
    st.integers(0, 2**32),
    st.integers(2, 300),
    st.sampled_from(list(HOLDERS)),
    st.sampled_from(["f2", "f4", "f8", "i2", ">f4"]),
    st.sampled_from([1, 3, 40]),
    st.booleans(),
)
def test_a_view_answers_as_its_dense_rows_do(seed, size, holder, dtype, vectors, is_mapped):
    rng = np.random.default_rng(seed)
    arrays = [(9 * rng.standard_normal((size, width))).astype(dtype) for width in (70, 5)]
    columns = [np.flatnonzero(rng.random(70) < 0.9), np.arange(5)]
    matrix, _ = streamed([HOLDERS[holder](array) for array in arrays], columns)
    dense = np.hstack([array[:, own] for array, own in zip(arrays, columns, strict=True)]).astype(float)
    if is_mapped:
        turn = rng.standard_normal((dense.shape[1], 30))
        matrix = matrix.mapped(LinearMap(partial(np.dot, b=turn), 30, 7, partial(np.dot, b=turn.T)))
        dense = dense @ turn
    rows = rng.integers(size, size=size)
    view, dense = pickle.loads(pickle.dumps(matrix.take(rows))), dense[rows]
    width = dense.shape[1]
    coef, values = rng.standard_normal((vectors, width)), rng.standard_normal((vectors, size))
    shares, (centre, factor) = rng.dirichlet(np.ones(size)), rng.standard_normal((2, width))
    chosen, scaled = rng.permutation(width)[: rng.integers(1, width)], (dense - centre) * factor
    scores = (dense - centre) @ coef[0]
    calls = [
        (partial(view.scores, coef), coef @ dense.T),
        (partial(view.products, values, centre, factor), values @ scaled),
        (
            lambda: np.concatenate(view.there_and_back(coef[0], shares, values[0], centre)),
            np.concatenate([scores, (values[0] + shares * scores) @ (dense - centre)]),
        ),
        (partial(view.gram_times, values.T, centre, factor), scaled @ scaled.T @ values.T),
        (partial(view.moments, shares), (shares @ dense, shares @ (dense - shares @ dense) ** 2)),
        (partial(view.squares, values, centre), values @ (dense - centre) ** 2),
        (lambda: view.summed(lambda block, own: (own @ block**3,), shares)[0], shares @ dense**3),
        (partial(view.columns, chosen), dense[:, chosen]),
        (lambda: np.hstack([block for _, block in view.column_blocks()]), dense),
        (lambda: np.vstack([block for _, block in view.row_blocks(11)]), dense),
    ]
    for found, (_, expected) in zip(view.each([call for call, _ in calls], 2), calls, strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * np.abs(expected).max() + 1e-9)


def test_every_number_of_half_precision_is_read_as_numpy_reads_it():
    values = np.arange(2**16, dtype=np.uint16).view(np.float16).reshape(64, -1)
    for columns in (np.arange(1024), np.arange(0, 1024, 2)):
        with np.errstate(invalid="ignore"):
            np.testing.assert_array_equal(streamed([values], [columns])[0].dense(), values[:, columns].astype(float))


def test_a_column_that_is_constant_in_some_rows_has_no_variance_there():
    values = np.random.default_rng(0).standard_normal((200, 3)) + 1000
    values[:150, 1] = 0.1
    variance = streamed([values], [np.arange(3)])[0].take(np.arange(150)).moments(np.full(150, 1 / 150)).variance
    assert variance[1] == 0 and variance[[0, 2]].min() > 0.5


def test_gaps_are_filled_from_the_rows_that_are_named():
    values = np.random.default_rng(0).standard_normal((200, 12))
    values[::3, 2], values[5, 7] = np.nan, np.inf
    matrix, centre = streamed([values], [np.arange(12)], has_gaps=True)
    present = np.isfinite(values)
    np.testing.assert_array_equal(matrix.present(), present)
    np.testing.assert_array_equal(matrix.dense(), np.where(present, values, centre))
    filled = np.where(present, values, np.mean(values[:90], axis=0, where=present[:90]))
    np.testing.assert_allclose(matrix.refilled(np.arange(90)).times(np.ones(12)), filled.sum(axis=1))


@pytest.mark.parametrize("unit", [1e-25, 1.0, 1e25])
def test_single_precision_keeps_the_differences_between_images_in_any_unit(unit, make_large):
    make_large()
    rng = np.random.default_rng(0)
    values = (unit * (1e4 + rng.standard_normal((600, 500)))).astype(np.float32)
    mean = values.mean(axis=0, dtype=float)
    strip = Strip(source_of(values, 500), np.arange(600), np.arange(500))
    rough = StreamedMatrix.of(Keeper([strip], Runner(2)), np.float32, mean, False).rough()
    vectors = rng.standard_normal((3, 600)) / unit**2
    expected = vectors @ (values - mean)
    error = np.abs(rough.products(vectors, mean, np.ones(500)) - expected).max() / np.abs(expected).max()
    assert 0 < error < 1e-5


def test_the_number_of_threads_changes_no_digit():
    values = np.random.default_rng(0).standard_normal((900, 400))
    one, two = (streamed([values], [np.arange(400)], n_jobs=count)[0] for count in (1, 2))
    arguments = values[:, 0], np.zeros(400), np.ones(400)
    np.testing.assert_array_equal(one.product(*arguments), two.product(*arguments))


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_map_that_changes_is_refused(mode, tmp_path):
    np.save(tmp_path / "stack.npy", np.ones((300, 200)))
    os.utime(tmp_path / "stack.npy", (0, 0))
    mapped = np.load(tmp_path / "stack.npy", mmap_mode=mode)
    matrix, _ = streamed([mapped], [np.arange(200)])
    assert matrix.dense().all()
    if mode == "r":
        np.save(tmp_path / "stack.npy", np.ones((3, 2)))
    else:
        mapped += 1
    with pytest.raises(InputError, match="has changed"):
        matrix.dense()


def test_a_mapped_view_travels_as_its_file_and_refuses_another(tmp_path):
    values = np.random.default_rng(0).standard_normal((300, 200))
    np.save(tmp_path / "stack.npy", values)
    matrix, _ = streamed([np.load(tmp_path / "stack.npy", mmap_mode="r")[100:]], [np.arange(200)])
    packed = pickle.dumps(matrix)
    assert len(packed) < values.nbytes / 20
    np.testing.assert_array_equal(pickle.loads(packed).dense(), values[100:])
    np.save(tmp_path / "stack.npy", values[::-1])
    with pytest.raises(InputError, match="gone or has changed"):
        pickle.loads(packed).dense()
