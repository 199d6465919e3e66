"""Saved fits: what survives, what is refused, and that each version stays readable."""

import collections
import dataclasses
import gzip
import io
import json
import os
import pathlib
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mlejax as mle

VERSION_1 = pathlib.Path(__file__).parent / "data" / "fit-version-1.npz"
Y = np.array([1.0, 2, 3, 6])
Pair = collections.namedtuple("Pair", "z a")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Own:
    z: float
    a: float


def quadratic(params, y):
    theta = jnp.hstack([jnp.ravel(leaf) for leaf in jax.tree.leaves(params)])
    return -jnp.sum((theta - y * jnp.arange(1, len(theta) + 1)) ** 2) / 2


def nested(params, y):
    return quadratic(params, y) + 0 * params["own"].z


INIT = {
    "pair": Pair(0.0, np.zeros((1, 2))),
    "own": Own(0.0, 0.0),
    "mixed": ([np.zeros(1), {10: 0.0, 9: 0.0}], None),
}


@pytest.fixture(scope="module")
def fit():
    options = {"weights": [1, 2, 2, 1], "weight_kind": "sampling", "record": True}
    return mle.fit(nested, Y, init=INIT, fixed={"pair": {"a": {(0, 1): 5.0}}}, **options)


def reloaded(fit, folder):
    fit.save(folder / "fit")
    return mle.load(str(folder / "fit"))


def test_results_survive_exactly(fit, tmp_path):
    loaded = reloaded(fit, tmp_path)
    for read in (
        lambda f: f.params,
        lambda f: f.path,
        lambda f: f.cov(),
        lambda f: f.confint(0.9),
        lambda f: (f.names, f.loglik, f.n_obs, f.n_steps, f.aic, f.status, f.message, f.summary()),
        lambda f: f.derive(lambda p: p["pair"].z ** 2).stderr(),
    ):
        pairs = zip(jax.tree.leaves(read(loaded)), jax.tree.leaves(read(fit)), strict=True)
        for found, saved in pairs:
            assert_array_equal(found, saved)
    params = loaded.params
    assert jax.tree.structure(params["mixed"]) == jax.tree.structure(fit.params["mixed"])
    assert params["pair"]._fields == ("z", "a") and params["own"]["z"] == fit.params["own"].z
    assert loaded.status is mle.Status.CONVERGED and "sandwich" in loaded.summary()
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "fit").read_bytes()


def test_a_loaded_fit_says_what_it_needs_and_takes_it_back(fit, tmp_path):
    loaded, weights = reloaded(fit, tmp_path), [1, 2, 2, 1]
    for use in (lambda: loaded.cov("observed"), loaded.predict, lambda: mle.plot.density(loaded)):
        with pytest.raises(mle.InputError, match="attach"):
            use()
    full = loaded.attach(nested, Y, weights=weights, like=INIT)
    assert_allclose(full.cov("observed"), np.diag([1] * 7 + [0]) / 6, atol=1e-12)
    assert_allclose(full.cov(), fit.cov())
    assert isinstance(full.params["own"], Own)
    with pytest.raises(mle.InputError, match="made with `weights`"):
        loaded.attach(nested, Y, like=INIT)
    with pytest.raises(mle.InputError, match="was saved as"):
        loaded.attach(nested, Y[::-1] + 0.01, weights=weights, like=INIT)


def test_a_batch_keeps_its_messages(tmp_path):
    y = np.array([Y, [1, 2, np.inf, 4], 2 * Y])
    with pytest.warns(mle.ConvergenceWarning):
        fits = mle.fit_batch(quadratic, y, init=0.0)
    loaded = reloaded(fits, tmp_path)
    assert "row 2" in loaded[1].message and list(loaded[1:].message) == list(fits.message[1:])
    assert loaded.to_frame().equals(fits.to_frame()) and loaded[2].params == fits.params[2]
    assert loaded.attach(quadratic, y)[1].message == fits[1].message
    assert len(reloaded(loaded[[]], tmp_path)) == 0
    assert reloaded(loaded[1], tmp_path).message == fits[1].message


def test_version_1_stays_readable():
    """The file has y ~ 1, normal errors: [1, 2, 3, 6] in 2023 and [2, 2, 5] in 2024, recorded."""
    fits = mle.load(VERSION_1)
    assert fits.names == ["beta[Intercept]", "sigma"] and fits.converged.all()
    assert fits.groups.tolist() == [("north", 2023), ("north", 2024)]
    variances, rows = np.array([3.5, 2]), np.array([4, 3])
    assert_allclose(fits.params["beta"], [[3], [3]])
    assert_allclose(fits.stderr()["sigma"], np.sqrt(variances / 2 / rows), rtol=1e-5)
    assert_allclose(fits.aic, 4 + rows * (np.log(2 * np.pi * variances) + 1))
    assert_allclose(fits[0].path.loglik[-1], fits.loglik[0])
    with np.load(VERSION_1, allow_pickle=False) as plain:
        assert_array_equal(plain["estimates"][:, 1], fits.params["sigma"])


def test_no_damage_goes_unnoticed(tmp_path):
    content, path, good = VERSION_1.read_bytes(), tmp_path / "fit", mle.load(VERSION_1)
    for at in range(0, len(content), 23):
        path.write_bytes(content[:at])
        with pytest.raises(mle.InputError):
            mle.load(path)
        path.write_bytes(content[:at] + bytes([content[at] ^ 0x55]) + content[at + 1 :])
        try:
            found = mle.load(path)
        except mle.InputError:
            continue
        for leaf, saved in zip(jax.tree.leaves(found), jax.tree.leaves(good), strict=True):
            assert_array_equal(leaf, saved)


def edited(folder, header=(), arrays=()):
    with zipfile.ZipFile(VERSION_1) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["header.json"] = json.dumps(json.loads(members["header.json"]) | dict(header))
    for name, array in dict(arrays).items():
        np.save(stream := io.BytesIO(), array)
        members[f"{name}.npy"] = stream.getvalue()
    with zipfile.ZipFile(folder / "fit", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return folder / "fit"


def test_wrong_contents_are_refused(tmp_path):
    assert len(mle.load(edited(tmp_path, {"added_later": 1}))) == 2
    with pytest.raises(mle.InputError, match=r"version 3.*Upgrade"):
        mle.load(edited(tmp_path, {"version": 3}))
    with zipfile.ZipFile(VERSION_1) as archive:
        keys = json.loads(archive.read("header.json")).keys()
    for key in keys:
        for value in ("text", -1, [[]], {"type": "x"}):
            with pytest.raises(mle.InputError):
                mle.load(edited(tmp_path, {key: value}))
    for arrays in ({"loglik": np.array([{}, {}])}, {"status": [0, 99]}, {"estimates": [1.0]}):
        with pytest.raises(mle.InputError, match="damaged"):
            mle.load(edited(tmp_path, arrays=arrays))


def test_foreign_files_and_bad_paths(fit, tmp_path):
    np.savez(tmp_path / "other.npz", a=Y)
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    for name in ("other.npz", "table.csv"):
        with pytest.raises(mle.InputError, match="not a saved fit"):
            mle.load(tmp_path / name)
    for path in (tmp_path, 3, tmp_path / "absent" / "fit"):
        with pytest.raises(mle.InputError, match="path"):
            fit.save(path)


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(tmp_path / "fit")
    assert os.listdir(tmp_path) == ["fit"] and (tmp_path / "fit").read_text() == "old"


def test_a_stored_file_of_version_2_opens(tmp_path):
    """Least squares with 5,001 intercepts and a slope, for y = 1 + 2t at t = 0 and 1."""
    stored = gzip.decompress(VERSION_1.with_name("fit-version-2.npz.gz").read_bytes())
    (path := tmp_path / "fit.npz").write_bytes(stored)
    fit = mle.load(path)
    assert fit.converged and fit.n_obs == 10_002 and fit.params["b"] == pytest.approx(2)
    assert_allclose(fit.params["a"], np.ones(5001))
    assert_allclose(fit.stderr()["a"] ** 2, 1 / 2 + 1 / 10_002)
    assert_allclose(fit.stderr()["b"] ** 2, 2 / 5001)
