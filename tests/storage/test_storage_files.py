"""Paths, atomic writing, trust, and loading in another process."""

import os
import stat
import subprocess
import sys

import numpy as np
import pytest
from pandas.testing import assert_series_equal
from storage_cases import VERSION_1, new_rows, put_together, simulate, take_apart

import mixedtrees as mt

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.fixture(scope="module")
def result():
    return mt.load(VERSION_1 / "tree.mixedtrees")


def test_a_new_process_predicts_identically(tmp_path):
    fit = mt.retco("y ~ tree(x + colour) + bs(z, df=4) + center(t) + (t | g)", simulate()).fit()
    fit.save(tmp_path / "model")
    new_rows().to_pickle(tmp_path / "rows")
    script = (
        "import sys, numpy, pandas, mixedtrees; model, rows, out = sys.argv[1:]; "
        "numpy.save(out, mixedtrees.load(model).predict(pandas.read_pickle(rows)))"
    )
    paths = [tmp_path / name for name in ("model", "rows", "out.npy")]
    subprocess.run([sys.executable, "-c", script, *paths], check=True, timeout=120)
    np.testing.assert_array_equal(np.load(paths[-1]), fit.predict(new_rows()))


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_save_leaves_the_old_file_alone(result, step, failure, tmp_path, monkeypatch):
    def fail(*_):
        raise failure

    (tmp_path / "model").write_text("old")
    with monkeypatch.context() as patch:
        patch.setattr(os, step, fail)
        with pytest.raises(failure):
            result.save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@posix_only
def test_permissions_follow_the_umask(result, tmp_path):
    before = os.umask(0o027)
    try:
        result.save(tmp_path / "model")
    finally:
        os.umask(before)
    assert stat.S_IMODE((tmp_path / "model").stat().st_mode) == 0o640


@posix_only
def test_a_link_is_followed_and_a_pipe_is_not_replaced(result, tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "model")
    result.save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert mt.load(tmp_path / "model").formula == result.formula
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(mt.OptionError, match="regular file"):
        result.save(tmp_path / "pipe")


def test_bad_paths_and_options(result, tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        mt.load(tmp_path / "absent")
    with pytest.raises(FileNotFoundError, match="wanted"):
        result.save(tmp_path / "absent" / "wanted")
    with pytest.raises(IsADirectoryError):
        result.save(tmp_path)
    for use in (mt.load, result.save):
        with pytest.raises(mt.OptionError, match="path must be"):
            use(None)
    with pytest.raises(mt.OptionError, match="Did you mean 'trusted'"):
        mt.load(tmp_path, trust=True)
    with pytest.raises(mt.OptionError, match="True or False"):
        mt.load(tmp_path, trusted="no")


def test_own_functions_need_trust_and_a_definition(tmp_path):
    def halve(x):
        return x / 2

    def load_elsewhere():
        return mt.load(tmp_path / "model", trusted=True)

    fit = mt.lmer("y ~ halve(z) + (1 | g)", simulate()).fit()
    fit.save(tmp_path / "model")
    with pytest.raises(mt.ModelFileError, match="trusted=True"):
        mt.load(tmp_path / "model")
    with pytest.raises(mt.ModelFileError, match="Define or import halve"):
        load_elsewhere()
    loaded = mt.load(tmp_path / "model", trusted=True)
    assert_series_equal(loaded.predict(new_rows()), fit.predict(new_rows()), check_exact=True)


def test_code_edited_into_a_file_is_refused(tmp_path):
    header, arrays = take_apart(VERSION_1 / "linear.mixedtrees")
    header["formula"]["variables"][1].update(code="_0.copy()", transforms=[])
    (tmp_path / "model").write_bytes(put_together(header, arrays))
    with pytest.raises(mt.ModelFileError, match="trusted=True"):
        mt.load(tmp_path / "model")


def test_labels_that_a_file_cannot_hold_are_refused_before_writing(tmp_path):
    data = simulate().assign(g=lambda d: [frozenset([item]) for item in d["item"]])
    with pytest.raises(mt.ModelFileError, match="cannot be saved"):
        mt.lmer("y ~ z + (1 | g)", data).fit().save(tmp_path / "model")
    assert not list(tmp_path.iterdir())
