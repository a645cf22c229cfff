"""Saved microscopes, files that are restored together, and what a batch leaves."""

import csv

import numpy as np
import pytest

import napari_sparse_deconv as nsd
from bead_fields import SPACING, counts, light
from napari_sparse_deconv.batch.channel_values import parse_values
from napari_sparse_deconv.batch.overview import PAGE, TABLE
from napari_sparse_deconv.image.doubts import capture_warnings
from napari_sparse_deconv.io.microscopes import microscopes_for
from napari_sparse_deconv.pipeline.job import make_job

pytestmark = pytest.mark.filterwarnings("ignore::napari_sparse_deconv.InputWarning")

OPTICS = nsd.Optics(na=1.2, immersion_index=1.333, wavelengths_nm=(450, 520), modality="confocal")
PSFS = [nsd.Gaussian(sigma_xy_um=width, sigma_z_um=0.22) for width in (0.09, 0.1)]
QUICK = ("--method", "richardson-lucy", "--iterations", 2)


def field(seed=0, photons=20_000, planes=8, **optics):
    at = [(planes / 2, 8 + 16 * y, 8 + 16 * x) for y, x in np.ndindex(2, 2)]
    data = [counts(light(at, photons, (planes, 32, 32)), seed + n) for n in (0, 100)]
    return nsd.Image(np.stack(data), "CZYX", SPACING, OPTICS.replace(**optics))


def test_a_microscope_gives_each_channel_the_psf_of_its_colour(tmp_path):
    path = nsd.save_microscope("Confocal <2> / 63x", OPTICS, PSFS, spacing=SPACING)
    assert nsd.read_psf(path) == PSFS
    with pytest.raises(nsd.InputError, match="saved already"):
        nsd.save_microscope("confocal <2> / 63X", OPTICS)
    with capture_warnings() as doubts:
        job = make_job(field(wavelengths_nm=(509, 670)), microscope="confocal <2> / 63x")
    first, second = (entry.psf for entry in job.recipe.channels)
    assert (first, second.wavelength_nm) == (PSFS[1], 670)
    assert [doubt.kind for doubt in doubts] == ["no-saved-psf"]
    bare = make_job(field().data, microscope=path, axes="CZYX", spacing=SPACING)
    assert [entry.psf for entry in bare.recipe.channels] == PSFS and bare.image.optics == OPTICS

    air = field(na=0.75, immersion_index=1.0)
    assert (len(microscopes_for(field())), microscopes_for(air)) == (1, [])
    with capture_warnings() as doubts:
        make_job(air, microscope=path)
    assert doubts[0].kind == "optics-conflict" and "NA 0.75" in doubts[0]
    with pytest.raises(nsd.InputError, match=r"saved ones are: 'Confocal <2>"):
        make_job(air, microscope="Confocal 3")


def test_a_microscope_holds_its_dark_frames_and_flat_fields(tmp_path):
    rng, ramp = np.random.default_rng(0), np.linspace(0.6, 1.4, 32)
    offsets, flats = (
        rng.normal(0, 8, (32, 32)),
        np.array([np.tile(ramp, (32, 1)), np.ones((32, 32))]),
    )
    dark = 100 + offsets + rng.normal(0, 2, (20, 32, 32))
    path = nsd.save_microscope("C", OPTICS, PSFS, dark=dark, flat=nsd.Image(flats[::-1], "CYX"))
    spots = light([(4, 16, 8), (4, 16, 24)], shape=(8, 32, 32))
    image = nsd.Image(counts(spots * flats[0]) + offsets, "ZYX", SPACING, OPTICS.of_channel(1))
    options = {"method": "richardson-lucy", "iterations": 20}
    saved = nsd.deconvolve(image, microscope="C", **options)
    given = nsd.deconvolve(image, PSFS[1], dark=dark, flat=flats[0], **options).image
    np.testing.assert_allclose(saved.image, given, atol=1e-3 * given.max())
    np.testing.assert_array_equal(nsd.deconvolve(image, recipe=saved.recipe).image, saved.image)
    first, second = nsd.localize(image, microscope=path).intensities
    assert first == pytest.approx(second, rel=0.05)
    with capture_warnings() as doubts:
        job = make_job(nsd.Image(image.data[:, :30], "ZYX", SPACING, image.optics), microscope="C")
    assert not job.recipe.channels[0].dark and "no-saved-dark" in [doubt.kind for doubt in doubts]


def test_images_share_their_settings_within_each_group():
    images = [
        field(0),
        field(1, 10_000, planes=10),
        nsd.Image(field(2).data, "CZYX", (0.2, 0.12, 0.12)),
    ]
    first, second, other = nsd.shared_recipes(images, PSFS, background=[110, None])
    assert first.channels == second.channels != other.channels
    assert [entry.background for entry in first.channels] == [110, None]
    entry = first.channels[0]
    assert entry.method.strength and entry.unit_field_um and entry.gain == pytest.approx(2, rel=0.3)
    bright, dim = (nsd.deconvolve(image, recipe=first, channel=0).image for image in images[:2])
    assert dim.sum() / bright.sum() == pytest.approx(0.5, rel=0.03)


def test_a_batch_lists_its_files_and_leaves_a_table_and_a_page(cli, tmp_path):
    (raw := tmp_path / "raw").joinpath("treated").mkdir(parents=True)
    nsd.write_image(raw / "<b>a.ome.tif", field())
    nsd.write_image(raw / "treated" / "air.ome.tif", field(1, na=0.75, immersion_index=1.0))
    nsd.write_image(raw / "treated" / "bare.tif", nsd.Image(field().data[0]))
    nsd.write_psf(psfs := tmp_path / "psf.json", PSFS)
    assert not cli(
        "save-microscope", "C2", "--like", raw / "<b>a.ome.tif", "--psf", psfs
    ).returncode
    assert (
        "2 PSFs" in cli("microscopes").stdout and "C2" in cli("info", raw / "<b>a.ome.tif").stdout
    )

    command = "run", raw, "-o", (out := raw / "restored"), "--subfolders", *QUICK
    shown = cli(*command, "--list", "--na", 1.2, "--immersion", "water")
    assert "treated/air.ome.tif: The optics that were given" in shown.stderr
    assert "bare.tif: cannot be restored" in shown.stderr and not out.exists()

    command += "--microscope", "C2", "--together", "--background", "105/110"
    assert "2 restored, 1 failed" in cli(*command).stderr
    result = out / "treated" / "air_restored.ome.tif"
    assert [entry.background for entry in nsd.read_recipe(result).channels] == [105, 110]
    assert "optics-conflict" in [doubt.kind for doubt in nsd.read_image(result).doubts]
    with (out / TABLE).open(encoding="utf-8") as file:
        rows = [(row["outcome"], row["group"]) for row in csv.DictReader(file)]
    assert rows == [("restored", "1"), ("restored", "1"), ("failed", "")]
    page = (out / PAGE).read_text("utf-8")
    assert page.count("<img") == 4 and "&lt;b&gt;a.ome.tif" in page
    assert "2 skipped, 1 failed" in cli(*command).stderr


def test_the_drift_is_saved_beside_the_result(cli, tmp_path):
    spots = np.random.default_rng(0).uniform(6, 30, (10, 2))
    frames = [counts(light(spots + at, shape=(40, 40))) for at in (0, 1.5)]
    nsd.write_image(raw := tmp_path / "a.ome.tif", nsd.Image(np.stack(frames), "TYX", SPACING[1:]))
    cli("run", raw, "-o", tmp_path / "b.tif", "--sigma-xy-um", 0.1, "--remove-drift", *QUICK)
    track = np.loadtxt(tmp_path / "b_drift.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(track, [(0, 0, 0, 0), (1, 0, 0.15, 0.15)], atol=0.01)


@pytest.mark.parametrize(
    ("text", "values"),
    [("0,5", [0.5]), ("0 / -0,5", [0, -0.5]), ("1,0,2", [1, 0, 2]), ("; 1", [None, 1])],
)
def test_a_value_for_each_channel_is_told_from_a_decimal_comma(text, values):
    assert parse_values(text, "sharpness", "Sharpness") == values
