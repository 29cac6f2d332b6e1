"""A noise model is one module and one entry in the registry. This module is such a model."""

from pathlib import Path

import numpy as np
from numpy.testing import assert_array_equal
from support import BASE, values

from nipype_reml.engine.noise.model import Noise, NoiseModel
from nipype_reml.engine.noise.registry import FAMILIES, Family
from nipype_reml.engine.noise.whitening import SharedSolver, Whitener, band_factor


class Neighbours(NoiseModel):
    """Only neighbouring volumes are correlated."""

    name = "neighbours"

    def settings(self):
        return {}

    def maps(self, parameters):
        return {"rho": parameters[:, 0]}

    def check(self, parameters):
        assert np.abs(parameters).max() < 0.5

    def describe(self, parameters, grid):
        return "correlated between neighbours only"

    def solver(self, parameters, basis, timeline):
        return SharedSolver(Whitener.of(band_factor(np.r_[1, parameters[0]], timeline)), basis)


def estimate(sample, method):
    return Noise(Neighbours(), np.full((len(sample), 1), 0.25)), sample.usable


def test_one_entry_brings_a_model_to_every_route(remlfit, monkeypatch):
    family = Family(f"{__name__}:estimate", {"neighbours": f"{__name__}:Neighbours"})
    monkeypatch.setitem(FAMILIES, "neighbours", family)
    remlfit(
        f"{BASE} -noise neighbours -Rbuck direct.nii -Rvar var.nii -savefit fit.npz -report r.html"
    )
    remlfit(f"{BASE} -noise neighbours -Rbuck cached.nii -work work")
    remlfit(f"{BASE} -ABfile var.nii -Rbuck reused.nii")
    remlfit("-fit fit.npz -Rbuck saved.nii")
    remlfit(f"{BASE} -ABfile =0,{2 - 3**0.5} -Rbuck ma1.nii")  # b / (1 + b²) = 1/4
    np.testing.assert_allclose(values("direct.nii"), values("ma1.nii"), rtol=1e-5, atol=1e-6)
    for name in ("cached.nii", "reused.nii", "saved.nii"):
        assert_array_equal(values(name), values("direct.nii"))
    assert "modelled as correlated between neighbours only" in Path("r.html").read_text()
    assert "auto and neighbours" in remlfit(f"{BASE} -noise other -Rvar v.nii", status=1).err
