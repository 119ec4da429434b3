"""Estimators are subclassed, changed and stored as equinox modules are."""

import copy
import dataclasses
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msmjax as msm


class Shrunk(msm.Estimator):
    inner: msm.Estimator
    share: float = eqx.field(converter=float, default=1)
    mode: str = eqx.field(static=True, default="plain")

    def __check_init__(self):
        if self.share > 1:
            raise ValueError("share is above 1")


class Doubled(Shrunk):
    def __init__(self, share):
        super().__init__(msm.Lin(), share)
        self.share = 2 * self.share


class Heir(Doubled):
    pass


def test_converters_checks_and_inherited_constructors():
    assert Shrunk(msm.Lin(), "0.5").share == 0.5
    assert Heir(0.25).share == 0.5
    with pytest.raises(ValueError, match="above 1"):
        Heir(0.75)
    with pytest.raises(dataclasses.FrozenInstanceError):
        Heir(0.25).share = 0


def test_it_is_a_pytree_whose_static_fields_are_no_leaves():
    module = Shrunk(msm.InformativeCensoring(gamma=[0, 1, 2]), 0.5, "other")
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(module)]
    assert paths == [".inner.gamma", ".share"]
    assert isinstance(module, eqx.Module)
    changed = eqx.tree_at(lambda x: x.share, module, 0.25)
    assert (changed.share, changed.mode) == (0.25, "other")
    assert eqx.combine(*eqx.partition(module, eqx.is_array)) == module != changed
    slopes = eqx.filter_grad(lambda x: jnp.sum(x.inner.gamma**2))(module)
    np.testing.assert_allclose(slopes.inner.gamma, [0, 2, 4])


def test_equal_options_make_equal_objects():
    one, same = (msm.AalenJohansen(presmooth=msm.Probit()) for _ in range(2))
    assert one == same == pickle.loads(pickle.dumps(one)) == copy.deepcopy(one)
    assert hash(one) == hash(same)
    assert one != dataclasses.replace(one, ties="sequential")
    assert one != msm.LandmarkAalenJohansen(presmooth=msm.Probit())


def test_a_class_may_derive_from_equinox_too():
    class Abstract(msm.Estimator):
        share: eqx.AbstractVar[float]

    class Both(Abstract, eqx.Module):
        mode: str = eqx.field(static=True)
        share: float = 0.5

    assert jax.tree.leaves(Both("plain")) == [0.5]
