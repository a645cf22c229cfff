"""Files that earlier releases wrote must open whole. Add samples; never rewrite these."""

import json
from pathlib import Path

import numpy as np
import pytest

import napari_sparse_deconv as nsd
from napari_sparse_deconv.io.psf_file import PsfFile
from napari_sparse_deconv.psf.table import PSF_MODELS

SAMPLES = Path(__file__).parents[1] / "samples"


def assert_holds(opened, stored):
    """Everything stored is there. Settings that came later may be there too."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"float32_zlib_base64"}:  # zlib's output differs by build
            assert_holds(opened[key], stored[key])
    elif isinstance(stored, list):
        for pair in zip(opened, stored, strict=True):
            assert_holds(*pair)
    else:
        assert opened == stored


def stored(name):
    return json.loads((SAMPLES / name).read_text("utf-8"))


def test_the_psf_file():
    psfs = nsd.read_psf(SAMPLES / "psf-1.json")
    assert_holds([psf.model_dump(mode="json") for psf in psfs], stored("psf-1.json")["channels"])
    np.testing.assert_array_equal(psfs[-1].values, np.einsum("i,j,k", *[[1, 2, 1]] * 3))


def test_the_mixture():
    psf = nsd.read_psf(SAMPLES / "psf-mixture-v1.json")
    assert_holds([psf.model_dump(mode="json")], stored("psf-mixture-v1.json")["channels"])


def test_every_psf_model_has_a_sample():
    entries = [entry for file in SAMPLES.glob("psf-*.json") for entry in stored(file)["channels"]]
    assert {entry["model"] for entry in entries} == set(PSF_MODELS)


def test_the_recipe():
    recipe = nsd.read_recipe(SAMPLES / "recipe-1.json")
    assert_holds(recipe.model_dump(mode="json"), stored("recipe-1.json"))


@pytest.mark.parametrize("name", ["result-1.ome.tif", "result-1.tif", "result-1.ome.zarr"])
def test_a_result(name):
    image = nsd.read_image(SAMPLES / name)
    values = np.arange(48, dtype="f4").reshape(2, 2, 3, 4) / 8
    np.testing.assert_array_equal(image.data, values, strict=True)
    assert (image.axes, image.spacing) == ("ZCYX", {"Z": 0.3, "Y": 0.1, "X": 0.1})
    assert image.channel_names == ("DAPI", "β-tubulin")
    assert image.optics == nsd.Optics(
        na=1.2,
        immersion_index=1.333,
        wavelengths_nm=(455, 520),
        excitations_nm=(405, 488),
        modality="confocal",
        pinhole_au=0.8,
    )
    expected = stored("recipe-1.json") | {"fingerprint": "0123abcd"}
    expected["channels"] = expected["channels"][:2]
    assert_holds(nsd.read_recipe(SAMPLES / name).model_dump(mode="json"), expected)


def test_the_optical_models_and_what_version_1_meant_by_confocal():
    psfs = nsd.read_psf(SAMPLES / "psf-2.json")
    assert_holds([psf.model_dump(mode="json") for psf in psfs], stored("psf-2.json")["channels"])
    assert [psf.paraxial for psf in psfs if psf.model == "confocal"] == [False]
    earlier = nsd.read_psf(SAMPLES / "psf-1.json")
    assert [psf.paraxial for psf in earlier if psf.model == "confocal"] == [True]


def test_a_saved_microscope_with_a_corrected_psf():
    path = SAMPLES / "psf-3.json"
    opened = PsfFile(**stored(path))
    assert_holds(
        opened.model_dump(mode="json", exclude={"dark", "flat"}),
        {key: value for key, value in stored(path).items() if key not in ("dark", "flat")},
    )
    assert opened.dark and opened.flat
    row = nsd.read_psf(path).sample((3, 5, 5), (0.1, 0.05, 0.05))[1, 2]
    assert row[4] / row[0] == pytest.approx(np.exp(0.4), rel=0.05)


def test_the_recipe_of_the_adaptive_method_and_a_moving_instrument():
    recipe = nsd.read_recipe(SAMPLES / "recipe-3.json")
    assert_holds(recipe.model_dump(mode="json"), stored("recipe-3.json"))
    assert recipe.channels[0].method.neutral_strength and recipe.channels[0].jitter_px


def test_the_recipe_with_a_fitted_psf_and_exposures():
    recipe = nsd.read_recipe(SAMPLES / "recipe-2.json")
    assert_holds(recipe.model_dump(mode="json"), stored("recipe-2.json"))
    assert recipe.channels[0].psf.deviations and recipe.channels[0].exposures
