"""PSF and recipe files: as we write them, as editors save them, and damaged."""

import json

import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import napari_sparse_deconv as nsd
from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Recipe
from napari_sparse_deconv.estimators.table import METHODS
from napari_sparse_deconv.io.limits import MOST_SETTINGS_BYTES
from napari_sparse_deconv.psf.measured import Measured

LENS = nsd.BornWolf(na=1.2, wavelength_nm=520, immersion_index=1.333)
SPOT = nsd.Gaussian(sigma_xy_um=0.1, sigma_z_um=0.3).sample((9, 11, 11), (0.3, 0.1, 0.1))
PSFS = [LENS, Measured(values=SPOT[3:6, 4:7, 4:7], spacing={"Z": 0.3, "Y": 0.1, "X": 0.1})]
RECIPE = Recipe(
    spacing={"Z": 0.3},
    channels=[
        ChannelRecipe(psf=psf, method="sgp", gain=2, origins={"gain": "given"}) for psf in PSFS
    ],
)
KINDS = {
    "psf": (nsd.write_psf, nsd.read_psf, PSFS),
    "recipe": (nsd.write_recipe, nsd.read_recipe, RECIPE),
}
JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


@pytest.fixture(params=KINDS)
def saved(request, tmp_path):
    """A file's path, its text, its reader and what that must give."""
    write, read, value = KINDS[request.param]
    write(path := tmp_path / "réglages 設定.json", value)
    return path, path.read_text("utf-8"), read, value


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_however_an_editor_saved_it(saved, encoding):
    path, text, read, value = saved
    path = path.with_suffix(".json.txt")
    path.write_text(f"\n{text}", encoding, newline="\r\n")
    assert read(path) == value


@pytest.mark.parametrize("spell", [float, str])
def test_however_another_program_spells_whole_numbers(saved, spell):
    path, text, read, value = saved
    path.write_text(json.dumps(json.loads(text, parse_int=spell)))
    assert read(path) == value


def test_an_empty_file_is_called_so(saved):
    path, _, read, _ = saved
    path.write_bytes(b"")
    with pytest.raises(nsd.InputError, match="it is empty"):
        read(path)


def test_a_newer_format_asks_for_an_update(saved):
    path, text, read, value = saved
    path.write_text(json.dumps(json.loads(text) | {"software": "9.0"}))
    assert read(path) == (value if value is PSFS else value.replace(software="9.0"))
    path.write_text(json.dumps(json.loads(text) | {"version": 4, "channels": "changed"}))
    with pytest.raises(nsd.InputError, match=r"newer version.*Update"):
        read(path)
    path.write_text(json.dumps(json.loads(text) | {"software": "9.0", "depth": 1}))
    with pytest.raises(nsd.InputError, match=r"'depth'.*release 9\.0"):
        read(path)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"na": 1.2', '"na": 1,2', "line"),
        ('"na": 1.2', '"na": 1.2, "na": 1.3', "'na' twice"),
        ('"na": 1.2', '"na": NaN', "Numerical aperture"),
        ("520.0", "0.52", "Emission"),
        ("born-wolf", "born-wulf", "Unknown psf 'born-wulf'"),
        ("1.2", "[" * 200_000, "nested"),
    ],
    ids=range(6),
)
def test_a_slip_is_named(saved, old, new, words):
    path, text, read, _ = saved
    path.write_text(text.replace(old, new, 1))
    with pytest.raises(nsd.InputError, match=f"設定.json.*{words}"):
        read(path)


def places(value):
    """Each container within parsed JSON, with each of its keys."""
    keys = (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    )
    return [place for key in keys for place in [(value, key), *places(value[key])]]


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_a_truncated_or_altered_file_is_read_or_refused(saved, data):
    path, text, read, value = saved
    parsed = json.loads(text)
    container, key = data.draw(st.sampled_from(places(parsed)))
    container[key] = data.draw(JSON_VALUES)
    at, content = data.draw(st.integers(0, len(text) - 2)), text.encode()
    flipped = content[:at] + data.draw(st.binary(max_size=2)) + content[at + 1 :]
    for altered in (json.dumps(parsed).encode(), flipped):
        path.write_bytes(altered)
        try:
            assert type(read(path)) is type(value)
        except nsd.InputError as error:
            assert path.name in str(error)
    path.write_bytes(content[:at])
    with pytest.raises(nsd.InputError, match=path.name):
        read(path)


def test_a_file_past_the_limit_is_not_read(saved):
    path, _, read, _ = saved
    with path.open("r+b") as file:
        file.truncate(MOST_SETTINGS_BYTES + 1)
    with pytest.raises(nsd.InputError, match="the limit is"):
        read(path)


def test_one_kind_of_file_is_not_taken_for_another(tmp_path):
    nsd.write_psf(tmp_path / "psf.json", LENS)
    nsd.write_recipe(tmp_path / "recipe.json", RECIPE)
    tifffile.imwrite(tmp_path / "raw.tif", SPOT)
    with pytest.raises(nsd.InputError, match="format is 'napari-sparse-deconv psf'"):
        nsd.read_recipe(tmp_path / "psf.json")
    with pytest.raises(nsd.InputError, match="format is 'napari-sparse-deconv recipe'"):
        nsd.read_psf(tmp_path / "recipe.json")
    with pytest.raises(nsd.InputError, match="holds no recipe"):
        nsd.read_recipe(tmp_path / "raw.tif")
    with pytest.raises(nsd.InputError, match="exists"):
        nsd.write_psf(tmp_path / "psf.json", PSFS)
    assert nsd.read_psf(tmp_path / "psf.json") == LENS


def test_a_picture_gives_a_psf_for_each_channel(tmp_path):
    picture = nsd.Image(np.stack([SPOT, SPOT**2]), "CZYX", {"Z": 0.3, "Y": 0.1, "X": 0.1})
    nsd.write_image(tmp_path / "psf.tif", picture)
    for psf, expected in zip(nsd.read_psf(tmp_path / "psf.tif"), picture.data, strict=True):
        sampled = psf.sample(SPOT.shape, (0.3, 0.1, 0.1))
        np.testing.assert_allclose(sampled, expected / expected.sum(), atol=1e-5)


def test_every_method_survives_a_recipe(tmp_path):
    recipe = Recipe(channels=[ChannelRecipe(method=name) for name in METHODS])
    nsd.write_recipe(tmp_path / "recipe.json", recipe)
    assert nsd.read_recipe(tmp_path / "recipe.json") == recipe
