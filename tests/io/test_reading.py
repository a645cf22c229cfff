"""Each format gives the voxels, axes, voxel size and optics that it was saved with."""

import json
import pickle
import sys
import tracemalloc
import warnings

import imagecodecs
import numpy as np
import psutil
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis.extra.numpy import basic_indices

import napari_sparse_deconv as nsd
import vendor_files
from napari_sparse_deconv.io import lazy
from napari_sparse_deconv.io.formats.folder import is_plane_folder
from napari_sparse_deconv.io.read import scene_names

pytestmark = pytest.mark.filterwarnings("error::napari_sparse_deconv.InputWarning")

REAL = {  # axes, shape, then the z step and the pixel size as their sources give them
    "bead_wf_na085.tif": ("ZYX", (25, 256, 256), None, None),
    "bead_lightsheet.tif": ("ZYX", (61, 128, 128), None, None),
    "beads_confocal_4.tif": ("ZYX", (41, 150, 150), 0.125, 0.022492),
    "beads_wf_field.tif": ("ZYX", (34, 512, 512), 0.3, 0.10833),
    "nucleus_confocal_widefield.tif": ("ZCYX", (45, 2, 130, 133), 0.49941, 0.51188),
    "grid_confocal.tif": ("ZYX", (21, 150, 150), 0.125, 0.021965),
    "celegans_2d.tif": ("YX", (316, 316), None, 0.042614),
    "ij_zcyx_escaped_um.tif": ("ZCYX", (17, 2, 88, 89), 0.4, 0.094134),
    "ij_zyx_micron_nospacing.tif": ("ZYX", (14, 224, 305), None, 0.24165),
    "ij_cyx_micron.tif": ("CYX", (3, 350, 350), None, 0.13249),
    "ij_zyx_nm_psf.tif": ("ZYX", (61, 32, 32), 0.3, 0.30003),
    "ij_rgb.tif": ("YXS", (512, 672, 3), None, 0.051493),
    "ome_tzyx.ome.tif": ("TZYX", (4, 4, 48, 56), 1, 0.065),
    "ome_tzcyx_blank.ome.tif": ("TZCYX", (20, 8, 2, 20, 50), 0.3, 0.065),
    "micromanager_2pos.ome.tif": ("TPYX", (10, 2, 256, 256), None, 5.2304),
    "nikon_tzcyx.nd2": ("TZCYX", (3, 10, 2, 31, 38), 0.5, 0.16781),
    "zeiss_2scenes.czi": ("ZYX", (2, 251, 251), 0.3, 0.19564),
    "deltavision_czyx.dv": ("CZYX", (2, 17, 128, 128), 0.3, 0.13262),
}


def noise(*shape, dtype="u2"):
    return np.random.default_rng(0).integers(0, 60_000, shape).astype(dtype)


def voxel(z, xy):
    return pytest.approx({a: s for a, s in zip("ZYX", (z, xy, xy), strict=True) if s}, rel=1e-4)


def check(image, data, axes):
    assert image.axes == axes
    np.testing.assert_array_equal(np.asarray(image.data), data, strict=True)


@pytest.fixture(params=["at once", "lazily"])
def either_way(request, monkeypatch):
    if request.param == "lazily":
        monkeypatch.setattr(lazy, "EAGER_BYTES", 0)


class TestRealFiles:
    @pytest.mark.parametrize("name", REAL)
    def test_axes_and_voxel_size_and_a_corner_restored(self, real_data, name):
        warnings.simplefilter("ignore", nsd.InputWarning)
        image = nsd.read_image(real_data / name)
        axes, shape, z, xy = REAL[name]
        assert (image.axes, image.shape, image.spacing) == (axes, shape, voxel(z, xy))
        index = tuple(slice(2 if axis in "PT" else 24) for axis in axes)
        corner = nsd.Image(image.data[index], axes, image.spacing, image.optics)
        psf = None if image.optics.wavelengths_nm else np.pad(np.ones((1, 3, 3)), 1)
        quick = {"method": "richardson-lucy", "iterations": 1, "refine_psf": False}
        restored = nsd.deconvolve(corner, psf, **quick).image
        assert restored.shape == corner.shape
        assert np.isfinite(restored).all()

    @pytest.mark.parametrize(
        ("name", "library", "optics"),
        [
            ("nikon_tzcyx.nd2", "nd2", (0.95, 1.0, 525, "confocal")),
            ("deltavision_czyx.dv", "mrc", (1.35, 1.518, 525, "widefield")),
        ],
    )
    def test_voxels_and_optics(self, real_data, either_way, name, library, optics):
        image = nsd.read_image(real_data / name)
        found = image.optics
        assert (found.na, found.immersion_index, found.wavelengths_nm[0], found.modality) == optics
        expected = pytest.importorskip(library).imread(str(real_data / name))
        expected = expected[..., ::-1, :] if library == "mrc" else expected  # as Bio-Formats
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(image.data)), np.squeeze(expected))

    def test_scenes(self, real_data, either_way, cli):
        path = real_data / "zeiss_2scenes.czi"
        with pytest.warns(nsd.InputWarning, match="2 scenes"):
            first = nsd.read_image(path)
        second = nsd.read_image(path, scene=1)
        assert (first.optics.na, first.optics.immersion_index) == (1.4, 1.518)
        assert round(first.optics.wavelengths_nm[0]) == 579
        with pytest.importorskip("czifile").CziFile(path) as czi:
            has_scenes = hasattr(czi, "scenes")
            expected = [s.asarray() for s in czi.scenes.values()] if has_scenes else czi.asarray()
        for image, voxels in zip((first, second), np.squeeze(expected), strict=True):
            check(image, voxels, "ZYX")
        facts = json.loads(cli("info", path, "--scene", 1, "--json").stdout)
        assert (facts["scene"], facts["scenes"]) == (1, ["Scene 0", "Scene 1"])
        assert "no scene or position 2: it has 2" in cli("info", path, "--scene", 2).stderr

    def test_a_run_needs_nothing_but_the_file(self, real_data, tmp_path, cli):
        source, out = real_data / "nikon_tzcyx.nd2", tmp_path / "out.ome.tif"
        assert cli("run", source, "-o", out, "--method", "sgp", "--iterations", 1).returncode == 0
        raw, restored = nsd.read_image(source), nsd.read_image(out)
        for fact in ("axes", "shape", "spacing", "optics", "channel_names"):
            assert getattr(restored, fact) == getattr(raw, fact)
        assert [entry.psf.wavelength_nm for entry in nsd.read_recipe(out).channels] == [525, 700]

    def test_positions(self, real_data, either_way):
        path = real_data / "micromanager_2pos.ome.tif"
        check(nsd.read_image(path, scene=1), tifffile.imread(path)[:, 1], "TYX")

    def test_fiji_keeps_the_vendors_lens(self, real_data):
        optics = nsd.read_image(real_data / "nucleus_confocal_widefield.tif").optics
        assert (optics.na, optics.immersion_index, optics.modality) == (1.2, 1.333, None)

    def test_a_bounding_box_is_offered_but_not_trusted(self, real_data):
        with pytest.warns(nsd.InputWarning, match=r"0\.1,0\.1019,0\.1019"):
            assert nsd.read_image(real_data / "bead_lightsheet.tif").spacing == {}


@pytest.mark.usefixtures("either_way")
class TestTiff:
    @pytest.mark.parametrize(
        "how",
        [
            {},
            {"metadata": None},
            {"bigtiff": True, "byteorder": ">"},
            {"compression": "lzw", "rowsperstrip": 7},
            {"compression": "zlib", "predictor": True, "byteorder": ">"},
            {"compression": "zstd", "tile": (16, 32)},
            {"compression": "packbits"},
            {"tile": (16, 16)},
            {"tile": (2, 16, 16), "volumetric": True},
            {"truncate": True},
            {"imagej": True, "metadata": {"axes": "ZYX"}, "truncate": True},
            {"ome": True, "metadata": {"axes": "ZYX"}, "compression": "zlib"},
        ],
        ids=str,
    )
    def test_however_it_is_stored(self, tmp_path, how):
        tifffile.imwrite(tmp_path / "a.tif", stack := noise(5, 37, 41), **how)
        image = nsd.read_image(tmp_path / "a.tif")
        check(image, stack, "ZYX")
        np.testing.assert_array_equal(image.data[1:4, 13:30, 17:35], stack[1:4, 13:30, 17:35])
        assert image.spacing == {}

    @pytest.mark.parametrize("planes", [3, 4])
    def test_planes_that_tifffile_stored_as_colours(self, tmp_path, planes):
        how = {"photometric": "rgb", "planarconfig": "separate", "compression": "zlib"}
        tifffile.imwrite(tmp_path / "a.tif", stack := noise(planes, 9, 11), **how)
        check(nsd.read_image(tmp_path / "a.tif"), stack, "ZYX")
        tifffile.imwrite(tmp_path / "b.tif", stack, software="camera", metadata=None, **how)
        check(nsd.read_image(tmp_path / "b.tif"), stack, "SYX")

    def test_a_stack_saved_plane_by_plane(self, tmp_path):
        for plane in (stack := noise(6, 9, 11)):
            tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
        check(nsd.read_image(tmp_path / "a.tif"), stack, "ZYX")

    @pytest.mark.parametrize("shape", [(5, 9, 11, 1), (5, 1, 9, 11), (1, 1, 5, 9, 11)])
    def test_unnamed_axes_of_length_one_are_dropped(self, tmp_path, shape):
        tifffile.imwrite(tmp_path / "a.tif", noise(*shape))
        check(nsd.read_image(tmp_path / "a.tif"), noise(5, 9, 11), "ZYX")

    def test_a_guess_at_two_axes_is_said(self, tmp_path):
        tifffile.imwrite(tmp_path / "a.tif", stack := noise(2, 5, 9, 11))
        with pytest.warns(nsd.InputWarning, match="taken as TZYX"):
            nsd.read_image(tmp_path / "a.tif")
        check(nsd.read_image(tmp_path / "a.tif", axes="CZYX"), stack, "CZYX")

    def test_an_axis_such_as_lifetime_is_never_z(self, tmp_path):
        tifffile.imwrite(tmp_path / "a.tif", stack := noise(5, 9, 11), metadata={"axes": "HYX"})
        with pytest.warns(nsd.InputWarning, match="taken as TYX"):
            check(nsd.read_image(tmp_path / "a.tif"), stack, "TYX")

    def test_a_thumbnail_does_not_lend_its_resolution(self, tmp_path):
        with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
            how = {"resolutionunit": "CENTIMETER", "metadata": None}
            tiff.write(noise(3, 4), subfiletype=1, resolution=(2e4, 2e4), **how)
            tiff.write(noise(15, 20), resolution=(1e5, 1e5), **how)
        check(image := nsd.read_image(tmp_path / "a.tif"), noise(15, 20), "YX")
        assert image.spacing == voxel(None, 0.1)

    def test_planes_saved_as_channels_keep_their_step(self, tmp_path):
        how = {"imagej": True, "resolution": (10, 10), "metadata": {"spacing": 0.3, "unit": "um"}}
        tifffile.imwrite(tmp_path / "a.tif", noise(12, 9, 11), **how)
        with pytest.warns(nsd.InputWarning, match="12 channels and no z"):
            nsd.read_image(tmp_path / "a.tif")
        assert nsd.read_image(tmp_path / "a.tif", axes="ZYX").spacing == voxel(0.3, 0.1)

    def test_ome_series_each_have_their_own_voxel_size(self, tmp_path):
        with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
            for n in (1, 2):
                sides = {f"PhysicalSize{a}": 100 * n for a in "YX"}
                sides |= {f"PhysicalSize{a}Unit": "nm" for a in "YX"}
                tiff.write(noise(5, 9 * n, 11), metadata={"axes": "TYX", "Name": f"w{n}"} | sides)
        assert scene_names(tmp_path / "a.ome.tif") == ["w1", "w2"]
        image = nsd.read_image(tmp_path / "a.ome.tif", scene=1)
        check(image, noise(5, 18, 11), "TYX")
        assert image.spacing == {"Y": 0.2, "X": 0.2}

    @pytest.mark.parametrize("described_in", [None, "set.companion.ome", "c1.ome.tif"])
    def test_an_ome_set_spread_over_files(self, tmp_path, described_in):
        vendor_files.ome_set(tmp_path, stack := noise(2, 5, 9, 11), described_in)
        for name in ("c0.ome.tif", "c1.ome.tif", "."):
            check(nsd.read_image(tmp_path / name), stack, "CZYX")
        (tmp_path / "c0.ome.tif").unlink()
        with pytest.raises(nsd.InputError, match="5 of its 10 planes are missing"):
            nsd.read_image(tmp_path / "c1.ome.tif")


@pytest.mark.parametrize(
    ("how", "side"),
    [
        ({"resolution": (72, 72)}, None),
        ({"resolution": (300, 300)}, None),
        ({"resolution": (37.8, 37.8), "resolutionunit": "CENTIMETER"}, None),
        ({"resolution": (1e5, 1e5), "resolutionunit": "CENTIMETER"}, 0.1),
        ({"resolution": (254_000, 254_000), "resolutionunit": "INCH"}, 0.1),
        ({"imagej": True, "resolution": (72, 72), "metadata": {"unit": "inch"}}, None),
        ({"imagej": True, "resolution": (10, 10), "metadata": {"unit": "pixel"}}, None),
        ({"imagej": True, "resolution": (1e4, 1e4), "metadata": {"unit": "mm"}}, 0.1),
        ({"imagej": True, "resolution": (1e7, 1e7), "metadata": {"unit": "microns"}}, None),
        ({"ome": True, "metadata": {"PhysicalSizeX": 352.7778, "PhysicalSizeY": 0}}, None),
    ],
)
def test_only_a_plausible_resolution_is_a_voxel_size(tmp_path, how, side):
    tifffile.imwrite(tmp_path / "a.tif", noise(9, 11), **how)
    assert nsd.read_image(tmp_path / "a.tif").spacing == voxel(None, side)


@pytest.mark.usefixtures("either_way")
class TestVendors:
    @pytest.mark.parametrize("compression", [None, "lzw"])
    def test_lsm(self, tmp_path, compression):
        vendor_files.lsm(tmp_path / "a.lsm", stack := noise(5, 2, 9, 11), compression)
        image = nsd.read_image(tmp_path / "a.lsm")
        check(image, stack, "ZCYX")
        assert image.spacing == voxel(0.4, 0.1)
        lens = {"na": 1.2, "immersion_index": 1.333, "modality": "confocal"}
        assert image.optics == nsd.Optics(wavelengths_nm=(520, 620), **lens)

    def test_metamorph(self, tmp_path):
        vendor_files.stk(tmp_path / "a.stk", stack := noise(5, 9, 12))
        check(image := nsd.read_image(tmp_path / "a.stk"), stack, "ZYX")
        assert image.spacing == voxel(0.5, 0.16)

    def test_metaseries(self, tmp_path):
        vendor_files.metaseries(tmp_path / "a.TIF", stack := noise(5, 9, 11))
        check(image := nsd.read_image(tmp_path / "a.TIF"), stack, "ZYX")
        assert image.spacing == voxel(0.25, 0.11)
        assert image.optics == nsd.Optics(na=1.3, immersion_index=1.515, wavelengths_nm=[520])

    def test_lif(self, tmp_path):
        vendor_files.lif(tmp_path / "a.lif", small=noise(2, 2, 5, 6), large=noise(5, 2, 9, 11))
        assert scene_names(tmp_path / "a.lif") == ["small", "large"]
        check(image := nsd.read_image(tmp_path / "a.lif", scene=1), noise(5, 2, 9, 11), "ZCYX")
        assert image.spacing == voxel(0.3, 0.1)
        lens = {"na": 1.3, "immersion_index": 1.46, "modality": "confocal", "pinhole_au": 0.8}
        assert image.optics == nsd.Optics(wavelengths_nm=(520, 640), **lens)

    def test_a_compressed_czi_mosaic(self, tmp_path):
        vendor_files.czi(tmp_path / "a.czi", stack := noise(2, 3, 9, 12))
        check(image := nsd.read_image(tmp_path / "a.czi"), stack, "CZYX")
        np.testing.assert_array_equal(image.data[1, 1:, 2:7, 4:9], stack[1, 1:, 2:7, 4:9])

    @pytest.mark.parametrize(
        ("name", "package"), [("a.nd2", "nd2"), ("a.czi", "czifile"), ("a.dv", "mrc")]
    )
    def test_a_missing_extra_is_named(self, tmp_path, monkeypatch, name, package):
        monkeypatch.setitem(sys.modules, package, None)
        (tmp_path / name).write_bytes(bytes(2000))
        with pytest.raises(nsd.InputError, match=f"{name}.*pip install {package}"):
            nsd.read_image(tmp_path / name)


@pytest.mark.usefixtures("either_way")
class TestOmeZarr:
    @staticmethod
    def fill(group, stack):
        axes = [{"name": "c", "type": "channel"}]
        axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
        datasets = []
        for step in (1, 2):
            group.create_array(f"s{step}", data=stack[..., ::step, ::step], chunks=(1, 2, 4, 4))
            scale = {"type": "scale", "scale": [1, 150, 50 * step, 50 * step]}
            datasets.append({"path": f"s{step}", "coordinateTransformations": [scale]})
        common = [{"type": "scale", "scale": [1, 2, 2, 2]}]
        group.attrs["multiscales"] = [
            {
                "version": "0.4",
                "axes": axes,
                "datasets": datasets,
                "coordinateTransformations": common,
            }
        ]
        group.attrs["omero"] = {"channels": [{"label": "DAPI"}, {"label": "GFP"}]}

    def test_a_pyramid_of_version_0_4(self, tmp_path):
        self.fill(zarr.open_group(tmp_path / "a.zarr", zarr_format=2), stack := noise(2, 5, 9, 11))
        check(image := nsd.read_image(tmp_path / "a.zarr" / ".zattrs"), stack, "CZYX")
        assert (image.spacing, image.channel_names) == (voxel(0.3, 0.1), ("DAPI", "GFP"))

    def test_a_scale_without_a_unit_is_taken_as_micrometres_aloud(self, tmp_path):
        group = zarr.open_group(tmp_path / "a.zarr")
        group.create_array("0", data=noise(3, 4, 5))
        level = {"path": "0", "coordinateTransformations": [{"scale": [1, 0.1, 0.1]}]}
        axes = [{"name": name, "type": "space"} for name in "zyx"]
        group.attrs["ome"] = {
            "version": "0.5",
            "multiscales": [{"axes": axes, "datasets": [level]}],
        }
        with pytest.warns(nsd.InputWarning, match="without a unit"):
            assert nsd.read_image(tmp_path / "a.zarr").spacing == voxel(None, 0.1)

    def test_axes_may_have_any_names(self, tmp_path):
        group = zarr.open_group(tmp_path / "a.zarr")
        group.create_array("0", data=noise(3, 4, 5))
        level = {"path": "0", "coordinateTransformations": [{"scale": [0.3, 0.1, 0.1]}]}
        axes = [{"name": f"dim_{n}", "type": "space", "unit": "micrometer"} for n in range(3)]
        group.attrs["ome"] = {"multiscales": [{"axes": axes, "datasets": [level]}], "omero": None}
        check(image := nsd.read_image(tmp_path / "a.zarr"), noise(3, 4, 5), "ZYX")
        assert image.spacing == voxel(0.3, 0.1)

    def test_a_bare_array_keeps_the_names_of_its_axes(self, tmp_path):
        names = ("channel", "y", "x")
        zarr.create_array(tmp_path / "a.zarr", data=noise(3, 4, 5), dimension_names=names)
        check(nsd.read_image(tmp_path / "a.zarr"), noise(3, 4, 5), "CYX")

    def test_the_fields_of_a_plate_are_scenes(self, tmp_path):
        plate = zarr.open_group(tmp_path / "a.zarr", zarr_format=2)
        plate.attrs["plate"] = {"wells": [{"path": "A/1"}, {"path": "B/2"}]}
        for n, name in enumerate(("A/1", "B/2")):
            well = plate.create_group(name, attributes={"well": {"images": [{"path": "0"}]}})
            self.fill(well.create_group("0"), noise(2, 2 + n, 4, 4))
        assert scene_names(tmp_path / "a.zarr") == ["A/1/0", "B/2/0"]
        check(nsd.read_image(tmp_path / "a.zarr", scene=1), noise(2, 3, 4, 4), "CZYX")


@pytest.mark.usefixtures("either_way")
class TestFolderOfPlanes:
    @pytest.mark.parametrize(
        ("name", "axes", "shape", "channels"),
        [
            ("plane{}.tif".format, "ZYX", (12,), ()),
            ("{}.png".format, "ZYX", (12,), ()),
            ("cell_t{}.tif".format, "TYX", (12,), ()),
            (lambda z: f"s{z}_{999 - 7 * z}ms.tif", "ZYX", (11,), ()),
            ("a_z{:02}_ch{:02}.tif".format, "ZCYX", (11, 2), ()),
            ("img_channel{}_position0_time{}_z{}.tif".format, "CTZYX", (2, 2, 3), ()),
            (lambda c, z: f"{['DAPI', 'GFP'][c]}_z{z}.tif", "CZYX", (2, 3), ("DAPI", "GFP")),
            (lambda c, t: f"a_w{c}{['GFP', 'DAPI'][c]}_t{t}.TIF", "CTYX", (2, 3), ()),
            (lambda c, z: f"{['Cy5', 'DAPI'][c]}_z{z}.tif", "CZYX", (2, 3), ("Cy5", "DAPI")),
            (lambda c, z: f"cell_{z:03}_{['Cy3', 'Cy5'][c]}.tif", "CZYX", (2, 2), ("Cy3", "Cy5")),
            (lambda c: f"cell_{['DAPI', 'GFP'][c]}.tif", "CYX", (2,), ("DAPI", "GFP")),
            (lambda z: f"cell_{'abcd'[z]}.tif", "ZYX", (4,), ()),
            (lambda z: f"cell_z{z / 4 - 1}um.tif", "ZYX", (11,), ()),
            ("img_{:09}_Default_{:03}.tif".format, "TZYX", (2, 3), ()),
            ("cell_s{}_t{}.TIF".format, "PTYX", (2, 3), ()),
            ("cellt{}z{}c{}.tif".format, "TZCYX", (2, 3, 2), ()),
        ],
    )
    def test_the_names_give_the_order_and_the_axes(self, tmp_path, name, axes, shape, channels):
        stack = noise(*shape, 5, 6)
        for index in np.ndindex(shape):
            path = tmp_path / name(*index)
            (imagecodecs if path.suffix.lower() == ".png" else tifffile).imwrite(path, stack[index])
        (tmp_path / "notes.txt").write_text("not a plane")
        (tmp_path / "._plane0.tif").write_text("left by macOS")
        assert is_plane_folder(tmp_path)
        check(image := nsd.read_image(tmp_path), stack, axes)
        assert image.channel_names == channels

    def test_planes_may_be_stored_with_a_lone_axis(self, tmp_path):
        for z, plane in enumerate(stack := noise(4, 5, 6)):
            tifffile.imwrite(tmp_path / f"{z}.tif", plane[None], metadata={"axes": "ZYX"})
        check(nsd.read_image(tmp_path), stack, "ZYX")

    def test_a_missing_plane_does_not_turn_channels_into_z(self, tmp_path):
        for name in ("DAPI_z1", "DAPI_z2", "GFP_z1"):
            tifffile.imwrite(tmp_path / f"{name}.tif", noise(5, 6))
        with pytest.raises(nsd.InputError, match="some are missing"):
            nsd.read_image(tmp_path)

    def test_what_does_not_fit_is_named(self, tmp_path):
        for z in (1, 2, 4):
            tifffile.imwrite(tmp_path / f"z{z}.tif", noise(5, 6))
        with pytest.warns(nsd.InputWarning, match="gaps"):
            nsd.read_image(tmp_path)
        tifffile.imwrite(tmp_path / "z3.tif", noise(5, 7))
        assert not is_plane_folder(tmp_path)
        with pytest.raises(nsd.InputError, match=r"z3\.tif is \(5, 7\)"):
            nsd.read_image(tmp_path)


@pytest.fixture(scope="module")
def tiled(tmp_path_factory):
    """A lazy image of several chunks, after a trip through pickle, and its voxels."""
    path, stack = tmp_path_factory.mktemp("lazy") / "a.tif", noise(5, 2, 40, 50)
    tifffile.imwrite(path, stack, tile=(16, 16), compression="zlib", metadata={"axes": "ZCYX"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lazy, "EAGER_BYTES", 0)
        patch.setattr(lazy, "_CHUNK_SIDE", 32)
        return pickle.loads(pickle.dumps(nsd.read_image(path).data)), stack


class TestLaziness:
    @given(basic_indices((5, 2, 40, 50), allow_newaxis=True))
    def test_any_slice_is_numpys(self, tiled, index):
        data, stack = tiled
        np.testing.assert_array_equal(np.asarray(data[index]), stack[index], strict=True)

    def test_a_corner_of_a_large_file_takes_little_memory(self, tmp_path):
        path = tmp_path / "large.tif"
        stack = tifffile.memmap(path, shape=(10, 2000, 2000), dtype="u2")
        stack[7, 1500, 100] = 9
        del stack
        nsd.read_image(path).data[0, 0, 0].compute()  # imports
        tracemalloc.start()
        corner = nsd.read_image(path).data[:, 1490:1510, 90:110].compute(scheduler="synchronous")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert (corner[7, 10, 10], corner.sum()) == (9, 9)
        assert peak < path.stat().st_size / 10

    def test_no_file_stays_open(self, real_data, monkeypatch):
        monkeypatch.setattr(lazy, "EAGER_BYTES", 0)
        with warnings.catch_warnings(action="ignore"):
            images = [nsd.read_image(real_data / name) for name in list(REAL)[-4:]]
        planes = [np.asarray(image.data[0]) for image in images]
        process = psutil.Process()
        held = process.open_files() + (process.memory_maps() if psutil.LINUX else [])
        assert all(plane.any() for plane in planes)
        assert not [entry.path for entry in held if str(real_data) in entry.path]

    def test_a_file_cut_short_after_opening_is_named(self, tmp_path, monkeypatch):
        monkeypatch.setattr(lazy, "EAGER_BYTES", 0)
        tifffile.imwrite(path := tmp_path / "a.tif", noise(5, 9, 11))
        image = nsd.read_image(path)
        path.write_bytes(path.read_bytes()[:500])
        with pytest.raises(nsd.InputError, match=r"a\.tif.*changed"):
            np.asarray(image.data)
