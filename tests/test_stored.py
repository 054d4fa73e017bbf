"""What users have stored keeps opening."""

import json
import pickle
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest

import lscg_jax as lscg

DATA = Path(__file__).parent / "data"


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
    later = json.dumps(json.loads(str(arrays["header"])) | {"format": 2})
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
