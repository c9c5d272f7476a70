import numpy as np
import pytest
import rdata

from funcreg.data import build_study, read_table
from funcreg.errors import FuncregWarning, InputError


def test_a_data_frame_with_every_kind_of_column(run_r, tmp_path):
    run_r(
        """d <- data.frame(y = c(1.5, 2, NA, 7), n = c(1L, NA, 3L, -999L), ok = c(TRUE, NA, FALSE, TRUE),
            f = factor(c('b', NA, 'a', 'b'), c('b', 'a')), s = c('x', NA, 'z', 'x'), i = 1:4,
            day = as.Date('2020-01-01') + 0:3)
        d$z <- scale(1:4); d$m <- I(matrix(1:12, 4)); d$cube <- array(1:24, c(4, 2, 3))
        helper <- function(x) x + 1
        save(d, helper, file = 'd.RData', compress = 'xz'); saveRDS(d, 'd.rds', version = 2)"""
    )
    for path in (tmp_path / "d.RData", tmp_path / "d.rds"):
        table = read_table(path, na_values=-999)
        assert table[["y", "n", "ok", "f", "s", "i"]].isna().sum().tolist() == [1, 2, 1, 1, 1, 0]
        assert list(table["f"].cat.categories) == ["b", "a"]
        assert str(table["day"][1])[:10] == "2020-01-02"
        assert table["z"].std() == pytest.approx(1)
        assert table["cube"][1].tolist() == [[2, 10, 18], [6, 14, 22]]
        with pytest.warns(FuncregWarning, match="y is missing"):
            study = build_study("y ~ img(m)", path)
        assert study.voxels.tolist() == [[1, 5, 9], [2, 6, 10], [4, 8, 12]]
        assert build_study("i ~ img(m)", {"i": [1, 2, 3, 5]}, images=path).voxels[2].tolist() == [3, 7, 11]


def test_lists_and_arrays_without_r(tmp_path, table, stack):
    path, frame = tmp_path / "study.RData", table[["y", "age"]]
    flat = stack.reshape(24, -1).astype(float)
    rdata.write_rda(path, {"study": {"subjects": frame, "scans": {"wide": flat.T, "cube": stack.astype(float)}}})
    for name in ("wide", "cube"):
        np.testing.assert_array_equal(build_study(f"y ~ age + img({name})", path).voxels, flat)
    np.testing.assert_array_equal(build_study("y ~ img(x)", table, images=f"{path}:scans$cube").voxels, flat)
    with pytest.raises(InputError, match="several arrays"):
        build_study("y ~ img(x)", table, images=path)

    rdata.write_rda(path, {"train": frame, "test": frame[:5]})
    assert len(read_table(f"{path}:test")) == 5
    with pytest.raises(InputError, match="several data frames"):
        read_table(path)

    rdata.write_rds(tmp_path / "list.rds", {"y": table["y"].to_numpy(copy=True), "x": flat})
    np.testing.assert_array_equal(build_study("y ~ img(x)", tmp_path / "list.rds").outcome, table["y"])

    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(InputError, match=r"Cannot read .*study\.RData"):
        read_table(path)
