"""ICS, Imaris, Olympus, MRC and DeltaVision, packed here without the product's help."""

import gzip
import struct
import sys

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

import napari_sparse_deconv as nsd
from napari_sparse_deconv.io import lazy

STACK = np.random.default_rng(0).integers(0, 4000, (2, 3, 5, 6)).astype("u2")  # c, z, y, x
SIDES = {"Z": 0.3, "Y": 0.1, "X": 0.1}


@pytest.fixture(params=["at once", "lazily"], autouse=True)
def how(request, monkeypatch):
    if request.param == "lazily":
        monkeypatch.setattr(lazy, "EAGER_BYTES", 0)


def check(image):
    assert image.axes == "CZYX" and image.spacing == pytest.approx(SIDES)
    assert np.array_equal(image.data, STACK)
    assert np.array_equal(image.data[1, 1:, 2:4, 3], STACK[1, 1:, 2:4, 3])


@pytest.mark.parametrize(("version", "packing"), [(1, "uncompressed"), (2, "gzip")])
def test_ics_with_the_optics_of_huygens(tmp_path, version, packing):
    header = f"""
ics_version {version}.0
layout order bits x y z ch
layout sizes 16 6 5 3 2
representation format integer
representation sign unsigned
representation compression {packing}
representation byte_order 2 1
parameter scale 1 0.1 0.1 0.3 1
parameter units relative micrometers micrometers micrometers undefined
sensor type confocal widefield
sensor s_params NumAperture 1.4
sensor s_params RefrInxMedium 1.47
sensor s_params LambdaEm 520 600
sensor s_params PinholeRadius 226.6 0
history method CMLE
end
"""
    header, voxels = f" {header}".replace(" ", "\t").encode(), STACK.astype(">u2").tobytes()
    (path := tmp_path / "a.ics").write_bytes(header + gzip.compress(voxels) * (version == 2))
    if version == 1:
        with pytest.raises(nsd.InputError, match=r"a\.ids, is not beside it"):
            nsd.read_image(path)
        (tmp_path / "a.ids").write_bytes(voxels)
    check(image := nsd.read_image(path))
    first, second = map(image.optics.of_channel, range(2))
    assert (first.modality, first.pinhole_au, second.modality) == ("confocal", 1, "widefield")
    assert (first.sample_index, image.processing) == (1.47, ("deconvolved",))


def test_imaris_without_its_padding(tmp_path):
    def describe(group, **texts):
        for name, text in texts.items():
            group.attrs[name] = np.frombuffer(str(text).encode(), "S1")

    with h5py.File(path := tmp_path / "a.ims", "w") as file:
        for c, volume in enumerate(STACK):
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint 0/Channel {c}")
            group.create_dataset("Data", data=np.pad(volume, (0, 3)), chunks=(2, 4, 4))
            describe(group, ImageSizeX=6, ImageSizeY=5, ImageSizeZ=3)
            info = file.create_group(f"DataSetInfo/Channel {c}")
            describe(info, Name=["GFP", "DIC"][c], LSMEmissionWavelength=["500-540 nm", "0"][c])
        extents = {
            "ExtMin0": -1,
            "ExtMax0": -0.4,
            "ExtMin1": 0,
            "ExtMax1": 0.5,
            "ExtMin2": 2,
            "ExtMax2": 2.9,
        }
        lens = {"MicroscopeMode": "SpinningDisk", "LensPower": "60x", "NumericalAperture": 1.22}
        describe(file.create_group("DataSetInfo/Image"), **lens, **extents)
        describe(file["DataSetInfo/Channel 0"], LSMPinhole="39 um")
    check(image := nsd.read_image(path))
    assert image.optics.modalities == ("spinning-disk", "transmitted")
    assert image.optics.wavelengths_nm == (520, None)
    assert image.optics.pinhole_au == 1.25  # 0.65 um in the specimen, over a disc of 0.52
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(nsd.InputError, match="incomplete"):
        nsd.read_image(path)


def test_olympus_oif(tmp_path):
    (folder := tmp_path / "a[1].oif.files").mkdir()
    (path := tmp_path / "a[1].oif").write_text(
        '[ProfileSaveInfo]\nName="a"\nVersion="2"\n[Axis 3 Parameters Common]\nAxisCode="Z"\n'
        'Interval=300\nPixUnit="nm"\n[Channel 1 Parameters]\nCH Name="CH1"\n'
        'EmissionWavelength=0\nBF Name="BA505-535"\n[Channel 2 Parameters]\nCH Name="TD1"\n'
    )
    (folder / "s_C001Z001.pty").write_text(
        '[Image Parameters]\nWidthConvertValue=0,1.0\nWidthUnit="um"\nHeightConvertValue=0.1\n'
        'HeightUnit="um"\n[Acquisition Parameters Common]\nObjectiveLens NAValue=1.35\n'
        'ObjectiveLens Name="UPLSAPO 60X O NA:1.35"\nMagnification=60\nPinholeDiameter=105000\n'
    )
    for c, z in np.ndindex(2, 3):
        tifffile.imwrite(folder / f"s_C00{c + 1}Z00{z + 1}.tif", STACK[c, z])
    check(image := nsd.read_image(path))
    assert image.optics.modalities == ("confocal", "transmitted")
    assert (image.optics.immersion_index, image.optics.wavelengths_nm[0]) == (1.518, 520)
    radius = 0.564 * 105 / (60 * 3.82)  # in the specimen, by SVI's pinhole calculator
    assert image.optics.pinhole_au == pytest.approx(radius / (0.61 * 0.52 / 1.35), rel=0.01)
    (folder / "s_C002Z002.tif").unlink()
    with pytest.raises(nsd.InputError, match="incomplete"):
        nsd.read_image(path)


def test_olympus_oir(tmp_path):
    def block(kind, data):
        return struct.pack("<II", len(data), kind) + data

    frame = "<f><width>6</width><height>5</height><depth>2</depth><bitCounts>12</bitCounts></f>"
    blocks = [block(1, f'<?xml version="1.0"?>{frame}'.encode())]
    channels = "".join(
        f'<channel id="abc{c}" order="{c}"><name>CH{c}</name><startWavelength>500</startWavelength>'
        f"<endWavelength>540</endWavelength><data><pinholeDiameter>{size}</pinholeDiameter></data>"
        "</channel>"
        for c, size in enumerate((200, 400))
    )
    settings = (
        '<?xml version="1.0"?><lsmimage:imageProperties xmlns:lsmimage="lsm"><system><systemName>'
        "FV3000</systemName></system><objectiveLens><magnification>60</magnification><naValue>1.4"
        f"</naValue></objectiveLens>{channels}</lsmimage:imageProperties>"
    )
    blocks += [block(0, struct.pack("<I32xI", 2, len(settings)) + settings.encode())]
    for c, z in np.ndindex(2, 3):
        name = f"z{z + 1:03}_0_1_abc{c}_0".encode()
        blocks += [block(3, struct.pack("<III", 0, 60, len(name)) + name)]
        blocks += [block(4, STACK[c, z].tobytes())]
    starts = np.cumsum([96, *map(len, blocks)])
    index = b"\xff" * 4 + starts[:-1].astype("<u8").tobytes()
    header = struct.pack("<16s16xQQ48x", b"OLYMPUSRAWFORMAT", starts[-1] + len(index), starts[-1])
    (path := tmp_path / "a.oir").write_bytes(header + b"".join(blocks) + index)
    if sys.version_info < (3, 12):
        with pytest.raises(nsd.InputError, match=r"Python 3\.12"):
            nsd.read_image(path)
    else:
        image = nsd.read_image(path)
        assert np.array_equal(image.data, STACK.swapaxes(0, 1))
        radii = 0.564 * np.array((200, 400)) / (60 * 7.6)  # by SVI's pinhole calculator
        assert image.optics.pinholes_au == pytest.approx(radii / (0.61 * 0.52 / 1.4), rel=0.01)


def test_mrc(tmp_path):
    mrcfile.write(tmp_path / "a.mrc", STACK[0, :, ::-1], voxel_size=(1000, 1000, 3000))
    image = nsd.read_image(tmp_path / "a.mrc")
    assert np.array_equal(image.data, STACK[0]) and image.spacing == pytest.approx(SIDES)


def deltavision(path, planes, channels=1, order=0, panels=0, heights=()):
    header = bytearray(1024)
    struct.pack_into("<4i24x3f", header, 0, 6, 5, planes.size // 30, 6, 0.1, 0.1, 0.3)
    struct.pack_into("<i2s30x2h", header, 92, 20 * len(heights), b"\xa0\xc0", 0, 5)
    struct.pack_into("<2h12x3h", header, 180, 1, order, channels, 525, 600)
    struct.pack_into("<i", header, 880, panels)
    records = b"".join(struct.pack("<16xf", height) for height in heights)
    path.write_bytes(header + records + planes[..., ::-1, :].tobytes())
    return path


def test_deltavision_panels_and_a_cut_file(tmp_path):
    planes = np.stack([STACK, STACK + 1], axis=1)  # order 3: z fastest, then panel, then channel
    image = nsd.read_image(path := deltavision(tmp_path / "a.dv", planes, 2, 3, 2), scene=0)
    check(image)
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(nsd.InputError, match="truncated"):
        nsd.read_image(path)


def test_raw_sim_is_refused_by_name(tmp_path):
    assert nsd.read_image(deltavision(tmp_path / "a.dv", STACK, heights=range(6))).axes == "ZYX"
    with pytest.raises(nsd.InputError, match="raw structured illumination"):
        nsd.read_image(deltavision(tmp_path / "b.dv", STACK, heights=[0, 0, 0, 1, 1, 1]))


def test_an_unknown_format_is_named(tmp_path):
    (tmp_path / "a.vsx").write_bytes(bytes(99))
    with pytest.raises(nsd.InputError, match=r"\.vsx, is not one that can be opened"):
        nsd.read_image(tmp_path / "a.vsx")
