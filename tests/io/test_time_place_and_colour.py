"""What a result keeps in each format's own fields, as other programs' readers see them."""

import json

import numpy as np
import ome_types
import pytest
import tifffile
import yaozarrs
import zarr

import napari_sparse_deconv as nsd
from napari_sparse_deconv.image.doubts import capture_warnings

ENDINGS = [".ome.tif", ".tif", ".ome.zarr"]
MOVIE = nsd.Image(
    np.random.default_rng(0).random((3, 2, 6, 8), "f4"),
    "TCYX",
    {"Y": 0.1, "X": 0.1},
    nsd.Optics(na=1.22, wavelengths_nm=(500, 600), modality="confocal", pinhole_au=1),
    colours=("magenta", "#ff8000"),
    frame_interval=2.5,
    stage_positions=({"X": 1234.5, "Y": -678.25},),
)


@pytest.mark.parametrize("ending", ENDINGS)
def test_they_are_read_from_the_standard_fields_alone(tmp_path, monkeypatch, ending):
    nsd.write_image(path := tmp_path / f"a{ending}", MOVIE)
    monkeypatch.setattr("napari_sparse_deconv.io.read.as_noted", lambda image, *_: image)
    image = nsd.read_image(path)
    assert (image.frame_interval, image.colours) == (2.5, MOVIE.colours)
    assert image.stage_positions[0] == pytest.approx(MOVIE.stage_positions[0])


def test_ome_types_and_tifffile_see_them(tmp_path):
    for name in ("a.ome.tif", "b.tif"):
        nsd.write_image(tmp_path / name, MOVIE)
    pixels = ome_types.from_tiff(tmp_path / "a.ome.tif", validate=True).images[0].pixels
    assert (pixels.time_increment, pixels.planes[0].position_x) == (2.5, 1234.5)
    assert pixels.channels[1].color.as_rgb_tuple() == (255, 128, 0)
    assert pixels.channels[0].pinhole_size == pytest.approx(0.5)
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert file.imagej_metadata["finterval"] == 2.5
        assert file.imagej_metadata["LUTs"][0][:, -1].tolist() == [255, 0, 255]


def test_the_pyramid_holds_means_that_overlay_the_image(tmp_path):
    data = np.random.default_rng(0).random((9, 2101), "f4")
    nsd.write_image(path := tmp_path / "a.ome.zarr", nsd.Image(data, spacing={"Y": 1, "X": 1}))
    yaozarrs.validate_ome_json((path / "zarr.json").read_text())
    scales = json.loads((path / "zarr.json").read_text())["attributes"]["ome"]["multiscales"][0]
    steps = scales["datasets"][2]["coordinateTransformations"]
    assert (steps[0]["scale"], steps[1]["translation"]) == ([4, 4], [1.5, 1.5])
    means = data[:8, :2100].reshape(2, 4, 525, 4).mean(axis=(1, 3))
    np.testing.assert_allclose(zarr.open(path)["2"][:], means, rtol=1e-5)


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize(("peak", "lowest"), [(20, 0), (9000, 0), (3e5, -40)])
def test_sixteen_bits_have_one_recorded_scale_and_never_clip(tmp_path, ending, peak, lowest):
    data = (peak * MOVIE.data * np.reshape([1, 0.1, 0.5], (3, 1, 1, 1)) + lowest).astype("f4")
    data[0, 0, 0, 0] = lowest
    nsd.write_image(path := tmp_path / f"a{ending}", nsd.Image(data, "TCYX"), dtype="uint16")
    with capture_warnings() as doubts:
        stored = np.asarray(nsd.read_image(path).data)
    scale = {20: 2**-11, 9000: 1, 3e5: 8}[peak]
    assert stored.dtype == np.uint16
    assert np.abs(scale * stored.astype(float) + lowest - data).max() <= scale / 2
    assert [f"by {scale:.10g}" in doubt for doubt in doubts] == [True] * (scale != 1)


def test_the_command_writes_sixteen_bits(cli, tmp_path):
    nsd.write_image(source := tmp_path / "a.ome.tif", MOVIE)
    words = "run", source, "-o", tmp_path / "b.ome.tif", "--sigma-xy-um", 0.1, "--iterations", 1
    assert "uint16" in cli(*words, "--dtype", "int8").stderr
    assert not cli(*words, "--dtype", "uint16").returncode
    with capture_warnings():
        result = nsd.read_image(tmp_path / "b.ome.tif")
    assert result.data.dtype == np.uint16 and result.frame_interval == 2.5
    assert (result.stage_positions, result.colours) == (MOVIE.stage_positions, MOVIE.colours)
