"""Placeholders, older layouts, packings and lost parts."""

import gzip
import struct
from xml.etree import ElementTree

import h5py
import imagecodecs
import mrcfile
import numpy as np
import pytest
import tifffile

import napari_sparse_deconv as nsd
from napari_sparse_deconv.io import gzip_stream
from napari_sparse_deconv.io.formats import lif
from napari_sparse_deconv.io.metadata.kinds import processing_named
from napari_sparse_deconv.io.metadata.stated import stated_optics, with_transmitted_named
from napari_sparse_deconv.psf.kernel import from_optics

COUNTS = np.random.default_rng(0).integers(0, 4000, (6, 10, 12)).astype("u2")


def ics(folder, more="", voxels=COUNTS, name="a.ids", pack=bytes):
    layout = f"layout order bits x y z\nlayout sizes {8 * voxels.itemsize} 12 10 6\n"
    (folder / "a.ics").write_text(f" \nics_version 1.0\n{layout}{more}".replace(" ", "\t"))
    (folder / name).write_bytes(pack(voxels.tobytes()))
    return folder / "a.ics"


@pytest.mark.parametrize("line", ["layout coordinates cartesian\n", "history software SVI\n"])
def test_an_ics_whose_rows_run_upward_is_turned_over(tmp_path, line):
    assert np.array_equal(nsd.read_image(ics(tmp_path, line)).data, COUNTS[:, ::-1])


def test_an_ics_of_floats_in_a_packed_half_with_defaults(tmp_path):
    lines = "representation format float\nsensor s_params NumAperture 1.3\n"
    lines += "sensor s_states NumAperture default\nsensor s_params LambdaEm 520\n"
    ics(tmp_path, lines, COUNTS.astype("f4"), "a.ids.gz", gzip.compress)
    for name in ("a.ics", "a.ids.gz"):
        image = nsd.read_image(tmp_path / name)
        assert np.array_equal(image.data, COUNTS)
        assert (image.optics.na, image.optics.wavelengths_nm) == (None, (520,))


def test_a_gzip_stream_is_read_anywhere_and_never_from_its_start_again(tmp_path, monkeypatch):
    monkeypatch.setattr(gzip_stream, "_STRETCH", 100)
    held = COUNTS.tobytes()
    (path := tmp_path / "a").write_bytes(
        b"xx" + gzip.compress(held[:700]) + gzip.compress(held[700:])
    )
    stream = gzip_stream.gzip_stream(path, 2, len(held))
    assert stream.read(1300, 500) == held[1300:] and stream.read(650, 240) == held[650:890]
    path.write_bytes(bytes(50) + path.read_bytes()[50:])
    assert stream.read(1000, 100) == held[1000:1100]


def test_placeholders_and_names():
    optics = stated_optics(
        emissions=[488, 670, 520], excitations=[488, 640, 920], modes=["confocal"]
    )
    assert optics.wavelengths_nm == (None, 670, 520)
    named = with_transmitted_named(optics, ["Phase3D", "PH3", "Td"])
    assert named.modalities == ("transmitted", "confocal", "two-photon")
    for path in (r"D:\my deconvolution\raw 1.ics", "/data/deconvolution/a.ics"):
        assert not processing_named([["history", "source", path]])
    assert processing_named([["history", "deconvolution", "by CMLE", "/data/a.ics"]])


def leica(attachment):
    text = f"<Element><Data><Image><Attachment>{attachment}</Attachment></Image></Data></Element>"
    return ElementTree.fromstring(text)


def test_leicas_older_records():
    def record(name, kind, attribute, value):
        words = f'ObjectName="{name}" ClassName="{kind}" Attribute="{attribute}" Variant="{value}"'
        return f"<FilterSettingRecord {words}/>"

    states = {"PMT 1": "Inactive", "HyD 2": "Active", "PMT Trans": "Active"}
    text = '<ScannerSettingRecord Identifier="dblPinholeAiry" Variant="0.8"/>'
    text += "".join(record(name, "CDetectionUnit", "State", on) for name, on in states.items())
    for number, end in ((1, 410), (1, 480), (2, 500), (2, 550)):
        text += record(f"SP Mirror Channel {number}", "CSpectrophotometerUnit", "Wavelength", end)
    optics = lif._optics(leica(text), 2)
    assert (optics.wavelengths_nm, optics.pinhole_au) == ((525, None), 0.8)
    assert optics.modalities == ("confocal", "transmitted")


def test_leicas_pinhole_holds_at_the_wavelength_that_it_names():
    text = """<ATLConfocalSettingDefinition NumericalAperture="1.4" PinholeAiry="1"
        EmissionWavelengthForPinholeAiryCalculation="580"><Spectro><MultiBand Channel="1"
        LeftWorld="430" RightWorld="498"/></Spectro><DetectorList><Detector IsActive="1"
        Channel="1"/></DetectorList></ATLConfocalSettingDefinition>"""
    assert lif._optics(leica(text), 1).pinhole_au == 1.25


def test_a_real_spinning_disk_that_is_flagged_as_a_camera(real_data):
    optics = nsd.read_image(real_data / "nikon_with_brightfield.nd2").optics
    psf = from_optics(optics, 2)
    assert optics.of_channel(0).modality == "transmitted" and isinstance(psf, nsd.SpinningDisk)
    assert psf.pinhole_pitch == 10
    assert psf.pinhole_au == pytest.approx(50 / 20 / (1.22 * 0.512 / 0.75), rel=0.01)


def test_an_older_mrc_with_unsigned_voxels(tmp_path):
    mrcfile.write(path := tmp_path / "a.mrc", (16 * COUNTS).view("i2"))
    stored = bytearray(path.read_bytes())
    struct.pack_into("<2f", stored, 76, 0, 16 * COUNTS.max())
    path.write_bytes(stored)
    with pytest.warns(nsd.InputWarning, match="unsigned"):
        assert np.array_equal(nsd.read_image(path).data, 16 * COUNTS[:, ::-1])


def test_imaris_with_lz4_that_is_open_elsewhere_and_then_incomplete(tmp_path):
    with h5py.File(path := tmp_path / "a.ims", "w") as file:
        group = file.create_group("DataSet/ResolutionLevel 0/TimePoint 0/Channel 0")
        packing = {"compression": 32004, "shuffle": True, "allow_unknown_filter": True}
        data = group.create_dataset("Data", COUNTS.shape, "u2", chunks=(3, 10, 12), **packing)
        for z in (0, 3):
            shuffled = COUNTS[z : z + 3].view("u1").reshape(-1, 2).T.tobytes()
            data.id.write_direct_chunk((z, 0, 0), imagecodecs.lz4h5_encode(shuffled))
    with h5py.File(path):
        assert np.array_equal(nsd.read_image(path).data, COUNTS)
    with h5py.File(path, "a") as file:
        file.create_group("DataSet/ResolutionLevel 0/TimePoint 1")
    with pytest.raises(nsd.InputError, match="incomplete: time point 1"):
        nsd.read_image(path)


def test_an_oif_that_lost_a_plane_and_a_cut_oib(tmp_path):
    (planes := tmp_path / "a.oif.files").mkdir()
    text = '[ProfileSaveInfo]\nName="a"\nVersion="2"\n[Axis 3 Parameters Common]\nAxisCode="Z"\n'
    (tmp_path / "a.oif").write_text(text + "MaxSize=6\n", encoding="utf-16")
    for z in range(5):
        tifffile.imwrite(planes / f"s_C001Z{z + 1:03}.tif", COUNTS[z])
    lens = '[Acquisition Parameters Common]\nObjectiveLens Name="UPLSAP60xO"\n'
    (planes / "s_C001Z001.pty").write_text(lens, encoding="utf-16")
    with pytest.warns(nsd.InputWarning, match="5 of 6 planes"):
        assert nsd.read_image(tmp_path / "a.oif").optics.immersion_index > 1.5
    (planes / "s_C001Z003.tif").unlink()
    with pytest.raises(nsd.InputError, match=r"incomplete.*Z003"):
        nsd.read_image(tmp_path / "a.oif")
    header = b"\xd0\xcf\x11\xe0".ljust(30, b"\0") + b"\x09".ljust(46, b"\0")
    (tmp_path / "b.oib").write_bytes(header + struct.pack("<109i", 40, *[-1] * 108) + bytes(999))
    with pytest.raises(nsd.InputError, match="incomplete"):
        nsd.read_image(tmp_path / "b.oib")
