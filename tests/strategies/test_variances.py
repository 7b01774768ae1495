"""Which arrays are kept positive."""

import itertools

import numpy as np
import pytest
from shuffle_fl.strategies._model.variances import variance_keys

WIDTH = 16
FRESH = {"bias": 0, "scale": 1, "offset": 0, "mean": 0, "variance": 1, "slope": 0}


def array_for(role, rng, shape=(WIDTH,)):
    """As Keras initializes it or, with `rng`, as training might leave it."""
    if role == "count":
        return np.int64(0 if rng is None else 500)
    if role == "kernel":
        return np.random.default_rng(0).normal(size=(WIDTH, WIDTH))
    if rng is None:
        return np.full(shape, FRESH[role], np.float32)
    if role == "variance":
        return rng.exponential(size=shape) * (rng.random(shape) < 0.9)  # some units are dead
    return rng.normal(FRESH[role], 0.2, shape)


def found_in(arrays, named=None):
    return {int(key) for key in variance_keys({str(i): a for i, a in enumerate(arrays)}, named)}


def batch_norms():
    renorm = ["variance", "mean", "variance"]  # its deviations must stay positive too
    for scale, offset, end in itertools.product(
        ([], ["scale"]), ([], ["offset"]), ([], renorm, ["count"])
    ):
        yield [*scale, *offset, "mean", "variance", *end]


@pytest.mark.parametrize("trained", [False, True])
def test_every_variance_is_found_and_at_worst_a_scale_with_it(trained):
    rng = np.random.default_rng(0) if trained else None
    befores = [[], ["kernel"], ["kernel", "bias"], ["mean", "variance", "count", "kernel"]]
    afters = [[], ["slope"], ["scale", "offset"], ["kernel", "bias"], *batch_norms()]
    for before, layer, after in itertools.product(befores, batch_norms(), afters):
        roles = [*before, *layer, *after]
        variances = {index for index, role in enumerate(roles) if role == "variance"}
        if "bias" not in before and (layer, after[:1]) == (["mean", "variance"], ["offset"]):
            variances.remove(len(before) + 1)  # the very arrays of a bias and a whole BatchNorm
        found = found_in([array_for(role, rng) for role in roles])
        assert variances <= found, roles
        assert {roles[index] for index in found} <= {"variance", "scale"}, roles


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize(
    "roles",
    [
        "mean variance count kernel scale offset mean variance",
        "kernel bias scale offset mean variance kernel bias",
        "kernel bias scale offset mean variance count kernel bias",
        "kernel bias offset mean variance slope",
        "kernel scale offset kernel bias mean variance mean variance",  # a nested model
        "kernel kernel bias bias kernel bias slope",
    ],
)
def test_the_usual_models_are_read_exactly(roles, trained):
    rng, roles = np.random.default_rng(1) if trained else None, roles.split()
    found = found_in([array_for(role, rng) for role in roles])
    assert found == {index for index, role in enumerate(roles) if role == "variance"}


@pytest.mark.parametrize("shape", [(), (1,), (4, 3)])
@pytest.mark.parametrize("variance", [0.0, 2.0])
def test_a_normalization_over_any_axes(shape, variance):
    assert found_in([np.full(shape, 3.0), np.full(shape, variance), np.int64(9)]) == {1}


def test_other_axes_and_initializers():
    assert found_in([np.full((1, 4, 1, 3), value) for value in (1.0, 0.0, 0.0, 1.0)]) == {3}
    assert found_in([np.full(4, value) for value in (1.0, 0.0, 0.0, 0.0)]) == {3}
    assert found_in([np.zeros(4)] * 4) == set()


def test_pytorchs_layer_norm_is_left_alone():
    assert found_in([np.linspace(-1, 1, 4), np.ones(4), np.zeros(4)]) == set()


def test_renorms_deviations_are_found_by_name():
    names = ["gamma", "moving_mean", "moving_variance", "moving_stddev", "log_std"]
    found = variance_keys({f"bn/{name}:0": np.ones(2) for name in names})
    assert found == {"bn/moving_variance:0", "bn/moving_stddev:0"}


def test_users_add_and_remove_keys():
    arrays = {key: np.ones(2) for key in ("a.mean", "a.var", "b.spread", "c.spread")}
    assert variance_keys(arrays, ("*.spread",)) == {"a.var", "b.spread", "c.spread"}
    assert variance_keys(arrays, ("!a.var", "!c.*", "*.spread")) == {"b.spread"}
    assert variance_keys(arrays, ("!a.var",)) == variance_keys({"w": np.ones(2)}, ()) == set()


@pytest.mark.parametrize(
    ("named", "cause"),
    [("typo", "variances has 'typo'"), ("w", "names 'w'"), ("n*", "add '!n'")],
)
def test_a_name_that_cannot_be_a_variance_is_refused(named, cause):
    with pytest.raises(ValueError, match=cause):
        variance_keys({"w": np.array([1.0, -1.0]), "n": np.array(3)}, (named,))
