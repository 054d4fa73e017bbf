"""What users have stored keeps opening."""

import concurrent.futures
import functools
import io
import json
import pickle
import shutil
import zipfile
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lscg_jax as lscg

DATA = Path(__file__).parent / "data"
RELEASES = ["da38f55", "9aeae24", "e18b9be"]  # each has a folder of what it stored


class Layer(NamedTuple):
    weight: np.ndarray
    bias: np.ndarray


def example():
    return lscg.Front(
        *({"b": np.arange(2.0), "a": [np.eye(2, dtype=np.float32), None]}, np.eye(2), "partial"),
        *(1, 2, 3, 4),
        converged=np.array([True, False]),
        weights=np.array([[0.25, -0.75], [1, 0]]),
        aux=(np.array([7, 8]),),
        names=("=cost", "Gewinn €"),
        maximize=(False, True),
        message="In doubt.",
        spacing="log",
    )


def assert_same(first, second):
    assert jax.tree.structure(vars(first)) == jax.tree.structure(vars(second))
    jax.tree.map(
        lambda a, b: np.testing.assert_array_equal(a, b, strict=True), vars(first), vars(second)
    )


def test_format_1_opens():
    assert_same(lscg.Front.load(DATA / "front_format_1.npz"), example())


def test_a_front_is_saved_whole_and_under_its_own_name(tmp_path):
    empty = lscg.Front(np.zeros((0, 3)), np.zeros((0, 2)), "no_solution", 0, 0, 0, 0)
    for front in (example(), empty):
        front.save(tmp_path / "front")
        assert_same(lscg.Front.load(tmp_path / "front"), front)
    assert [path.name for path in tmp_path.iterdir()] == ["front"]


def test_other_containers_come_back_by_name_or_as_they_were(tmp_path):
    layer = Layer(np.eye(2), np.arange(2.0))
    lscg.Front(layer, np.eye(2), "complete", 0, 0, 0, 0).save(tmp_path / "a.npz")
    assert list(lscg.Front.load(tmp_path / "a.npz").x) == ["weight", "bias"]
    front = lscg.Front.load(tmp_path / "a.npz", like=layer)
    assert front.x.bias.tolist() == [0, 1]
    assert list(front.to_dict())[2:5] == ["weight[0]", "weight[1]", "bias"]


def test_no_damage_goes_unnoticed(tmp_path):
    whole, path = (DATA / "front_format_1.npz").read_bytes(), tmp_path / "a.npz"
    flipped = (whole[:k] + bytes([whole[k] ^ 4]) + whole[k + 1 :] for k in range(0, len(whole), 3))
    for damaged in (b"", b"f1,f2\n", whole[:-30], *flipped):
        path.write_bytes(damaged)
        try:
            assert_same(lscg.Front.load(path), example())  # some bytes hold only a date
        except ValueError as error:
            assert "a.npz is damaged, or is not a saved front" in str(error)


def test_other_archives_and_later_formats_are_refused(tmp_path):
    arrays = dict(np.load(DATA / "front_format_1.npz"))
    later = json.dumps(json.loads(str(arrays["header"])) | {"format": 99})
    for changed, words in [
        ({"a": np.eye(2)}, "lacks 'header'"),
        (arrays | {"header": later}, "Upgrade"),
        (arrays | {"converged": np.ones(3)}, "differ in size"),
        (arrays | {"fun": np.array([print], object)}, "damaged"),
    ]:
        np.savez(tmp_path / "a.npz", **changed)
        with pytest.raises(ValueError, match=words):
            lscg.Front.load(tmp_path / "a.npz")


def test_pickles_of_the_first_release_open():
    result, front = pickle.loads((DATA / "first_release.pickle").read_bytes())
    assert result.success and result.names is None and "CONVERGED" in repr(result)
    assert jax.tree.map(np.copy, result).n_iter == result.n_iter
    assert len(front) == 3 and front.converged.all() and "covered" in front.message
    assert lscg.knee(front) == 1 and list(front.to_dict()) == ["f1", "f2", "x", "converged"]
    assert_same(pickle.loads(pickle.dumps(example())), example())


@pytest.mark.parametrize("release", RELEASES)
def test_results_and_fronts_of_each_release_open(release):
    result, front = pickle.loads((DATA / release / "results.pickle").read_bytes())
    assert result.success and result.history.x[0] == 5 and "CONVERGED" in repr(result)
    assert result.violation == 0 and result.multipliers.shape == (0,)
    for kept in (front, *map(lscg.Front.load, (DATA / release).glob("*.npz"))):
        np.testing.assert_allclose(kept.x, [0, 0.5, 1], atol=0.1)
        assert kept[1].success and np.isnan([kept.rates(0)[1][1], result.rates(0)[1]]).all()
        np.testing.assert_allclose(kept.fun, np.column_stack([kept.x**2, (kept.x - 1) ** 2]))


@pytest.mark.parametrize("release", RELEASES)
def test_studies_of_each_release_open(release, tmp_path, monkeypatch):
    table = lscg.study.Table.from_csv(DATA / release / "runs.csv")
    monkeypatch.setattr("lscg_jax.study.runs._solve", lambda *_: pytest.fail("it solved again"))
    keep = shutil.copytree(DATA / release / "finished", tmp_path / "finished")
    again = lscg.study.run(["ls+"], ["AP2"], n_starts=3, keep=keep)
    assert table["success"].all() and again["theta"].tolist() == table["theta"].tolist()


def losses(params):
    w = params["w"]
    return jnp.sum((w * np.linspace(1, 9, len(w))) ** 2), jnp.sum((w - 1) ** 4)


@functools.cache
def training_step(method, scaling):
    optimizer = lscg.optax.conjugate_gradient(2, method, scaling=scaling)

    def step(params, state):
        value, grad = lscg.optax.value_and_jacobian(losses)(params)
        given = {"value": value, "grad": grad, "value_fn": losses}
        updates, state = optimizer.update(grad, state, params, **given)
        return optax.apply_updates(params, updates), state

    return optimizer, jax.jit(step)


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.usefixtures("standard_promotion")
def test_training_goes_on_from_a_checkpoint_of_each_release(release):
    kept = pickle.loads((DATA / release / "training.pickle").read_bytes())
    for _, state, theta, status in kept.values():
        assert (state.theta, state.status) == (theta, status)
    params, state = kept["lbfgs", "paper", 3][:2]
    after, state = training_step("lbfgs", "paper")[1](params, state)
    assert np.all(np.less(losses(after), losses(params))) and state.theta < 0

    optimizer = optax.chain(lscg.optax.common_descent(), optax.adam(0.1))
    state = pickle.loads((DATA / release / "common_descent.pickle").read_bytes())
    np.testing.assert_allclose(optimizer.update(np.eye(2), state)[0], -0.1, 1e-6)


def test_a_checkpoint_names_nothing_private_and_keeps_its_memory():
    optimizer, step = training_step("lbfgs", "paper")
    params = {"w": jnp.array([2.0, 3, 4])}
    now = step(params, optimizer.init(params))
    assert b"lscg_jax._" not in pickle.dumps(now) and b"methods" not in pickle.dumps(now)
    by_flax = flax.serialization.from_bytes(now, flax.serialization.to_bytes(now))
    afresh = step(now[0], optimizer.init(params))[0]["w"]
    for restored in (pickle.loads(pickle.dumps(now)), by_flax):
        np.testing.assert_array_equal(step(*restored)[0]["w"], step(*now)[0]["w"])
        assert not np.allclose(step(*restored)[0]["w"], afresh)


def small(x=None, aux=None):
    return lscg.Front(np.eye(2) if x is None else x, np.eye(2), "complete", 0, 0, 0, 0, aux=aux)


def saved(front, folder, **options):
    front.save(folder / "front.npz")
    return lscg.Front.load(folder / "front.npz", **options)


def test_keys_and_narrow_dtypes_come_back(tmp_path):
    for key in (np.int64(1), (0, ("a", 1)), 0.5, True):
        assert list(saved(small({key: np.ones(2)}), tmp_path).x) == [key]
    kinds = jnp.bfloat16, jnp.float8_e4m3fn, jnp.float8_e5m2, jnp.int4
    front = small(aux=[np.array([1, -3]).astype(kind) for kind in kinds])
    assert_same(saved(front, tmp_path), front)


def test_like_goes_by_names(tmp_path):
    front = small({"bias": np.zeros(2), "weight": np.ones(2)})
    assert saved(front, tmp_path, like=Layer(0, 0)).x.weight.all()
    for like in ({"bias": 0, "c": 0}, {"bias": 0, "weight": 0, "c": 0}):
        with pytest.raises(ValueError, match="`like` does not fit"):
            saved(front, tmp_path, like=like)
    model = eqx.nn.MLP(1, 2, 3, 1, key=jax.random.key(0))
    x = jax.tree.map(lambda leaf: np.stack([leaf, -leaf]), eqx.filter(model, eqx.is_array))
    loaded = saved(small(x), tmp_path, like=model).x
    assert loaded.activation is model.activation
    np.testing.assert_array_equal(loaded.layers[1].bias[1], -model.layers[1].bias)


def test_a_damaged_member_is_a_value_error(tmp_path):
    huge, good = io.BytesIO(), io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 2)}
    np.lib.format.write_array_header_1_0(huge, header)
    np.save(good, np.eye(2))
    small().save(tmp_path / "a")
    for data in (huge.getvalue(), b"hello", good.getvalue().replace(b"(2, 2)", b"(2, 2 ")):
        with zipfile.ZipFile(tmp_path / "a") as a, zipfile.ZipFile(tmp_path / "b", "w") as b:
            for name in a.namelist():
                b.writestr(name, data if name == "fun.npy" else a.read(name))
        with pytest.raises(ValueError, match="damaged"):
            lscg.Front.load(tmp_path / "b")


def test_saves_from_several_threads_leave_a_whole_file(tmp_path):
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        fronts = pool.map(lambda n: saved(small(np.ones((2, n))), tmp_path), [4000, 9000] * 30)
        assert {front.x.shape[1] for front in fronts} <= {4000, 9000}


def test_a_save_follows_a_link_and_keeps_the_mode(tmp_path):
    small().save(tmp_path / "a")
    (tmp_path / "a").chmod(0o640)
    (tmp_path / "link").symlink_to("a")
    small(np.ones(2)).save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "a").stat().st_mode & 0o777 == 0o640
    assert lscg.Front.load(tmp_path / "a").x.shape == (2,)
