"""What a file says of its microscope reaches the result."""

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_deconv as nsd
from napari_sparse_deconv.image.doubts import capture_warnings

LENS = {"na": 1.2, "immersion_index": 1.333}
SPACING = {"Z": 0.2, "Y": 0.08, "X": 0.08}


def spots(shape, seed=0):
    rng = np.random.default_rng(seed)
    light = ndimage.gaussian_filter(2e4 * (rng.random(shape) < 0.005), 1.5)
    return (rng.poisson(light + 10) + 100).astype("u2")


def restored(image, **options):
    with capture_warnings() as doubts:
        result = nsd.deconvolve(image, refine_psf=False, **options)
    return result, [doubt.kind for doubt in doubts]


@pytest.mark.parametrize("name", ["b.ome.tif", "b.tif", "b.ome.zarr"])
def test_transmitted_light_is_passed_on_through_saving_and_replay(cli, tmp_path, name):
    counts = np.stack([spots((48, 48), seed) for seed in range(2)])
    optics = nsd.Optics(**LENS, wavelengths_nm=(None, 520), modalities=("transmitted", "confocal"))
    image = nsd.Image(counts, "CYX", {"Y": 0.08, "X": 0.08}, optics)
    nsd.write_image(source := tmp_path / "a.ome.tif", image)
    assert cli("run", source, "-o", tmp_path / name, "--no-refine-psf").returncode == 0
    saved = nsd.read_image(tmp_path / name)
    assert np.array_equal(saved.data[0], counts[0]) and saved.data[1].max() > counts[1].max()
    assert saved.optics.of_channel(0).modality == "transmitted"
    again = nsd.deconvolve(image, recipe=nsd.read_recipe(tmp_path / name)).image
    assert np.allclose(again, saved.data, atol=0.01 * again.max())


def test_a_real_brightfield_channel_is_passed_on(real_data):
    image = nsd.read_image(real_data / "nikon_with_brightfield.nd2")
    assert np.array_equal(restored(image, iterations=1)[0].image[0], image.data[0])


@pytest.mark.parametrize("modality", ["confocal", "widefield"])
def test_an_xz_scan_is_sharpened_along_both_axes(modality):
    lens = nsd.Confocal if modality == "confocal" else nsd.Widefield
    psf = lens(**LENS, wavelength_nm=520).sample((41, 1, 49), tuple(SPACING.values()))
    counts = np.random.default_rng(0).poisson(2000 * psf / psf.max() + 10)
    optics = nsd.Optics(**LENS, wavelengths_nm=(520,), modality=modality)
    result = restored(nsd.Image(counts, "ZYX", {"Z": 0.2, "X": 0.08}, optics))[0].image
    assert np.unravel_index(result.argmax(), result.shape) == (20, 0, 24)
    for line in (np.s_[:, 0, 24], np.s_[20, 0]):
        assert result[line].sum() / result.max() < 0.7 * psf[line].sum() / psf.max()


def test_an_unstated_pinhole_is_shown_as_assumed():
    origins = []
    for pinhole in (None, 1.5):
        optics = nsd.Optics(**LENS, wavelengths_nm=(520,), modality="confocal", pinhole_au=pinhole)
        image = nsd.Image(spots((32, 32)), "YX", {"Y": 0.08, "X": 0.08}, optics)
        origins.append(restored(image, iterations=1)[0].recipe.channels[0].origins)
    assert [each.get("pinhole_au") for each in origins] == ["assumed", None]


def test_a_kind_without_a_model_is_doubted():
    optics = nsd.Optics(**LENS, wavelengths_nm=(520,), modality="other: TIRF")
    image = nsd.Image(spots((32, 32)), "YX", {"Y": 0.08, "X": 0.08}, optics)
    assert {"no-model", "microscope-kind"} & {*restored(image, iterations=1)[1]} == {"no-model"}
