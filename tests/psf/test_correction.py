"""The free-form factor on an optical model."""

import numpy as np
import pytest

import napari_sparse_deconv as nsd
from napari_sparse_deconv.psf.optical.correction import Correction, tabulated

LENS = nsd.Confocal(na=1.4, immersion_index=1.518, wavelength_nm=520)
CENTRES = [np.linspace(-1.5, 1.5, 21), *[np.linspace(-0.9, 0.9, 21)] * 2]


@pytest.fixture(scope="module")
def tilted():
    """Brighter toward positive x, by exp(2 x)."""
    logarithms = np.broadcast_to(2 * CENTRES[2], (21, 21, 21))
    return LENS.replace(correction=tabulated(logarithms, CENTRES, np.zeros(3), (0.25, 0.09, 0.09)))


@pytest.mark.parametrize("side", [0.03, 0.07])
def test_it_holds_on_any_voxels(tilted, side):
    row = tilted.sample((5, 9, 9), (0.1, side, side))[2, 4]
    np.testing.assert_allclose(row / row[::-1], np.exp(4 * side * np.arange(-4, 5)), rtol=0.05)


def test_it_is_saved_with_its_model(tilted, tmp_path):
    nsd.write_psf(tmp_path / "psf.json", tilted)
    assert nsd.read_psf(tmp_path / "psf.json") in (tilted, [tilted], (tilted,))


@pytest.mark.parametrize(
    "damage", [{"log_factors": "AAAA"}, {"log_factors": "é"}, {"knots_um": [[0, 0]] * 3}]
)
def test_a_damaged_one_is_refused(tilted, damage):
    with pytest.raises(nsd.InputError, match="correction is damaged"):
        Correction(**dict(tilted.correction) | damage)
