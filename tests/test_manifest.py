"""What napari and its hub ask of a plugin."""

import subprocess
import sys
import tomllib
from pathlib import Path

import yaml
from npe2 import PluginManifest

import napari_sparse_deconv as nsd
from napari_sparse_deconv.io.read import READERS

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def test_the_manifest_is_valid_and_each_command_exists_and_is_used():
    manifest = PluginManifest.from_file(ROOT / "napari.yaml")
    manifest.validate_imports()
    offered = manifest.contributions
    entries = [*offered.widgets, *offered.sample_data, *offered.readers, *offered.writers]
    assert {entry.command for entry in entries} == {command.id for command in offered.commands}


def test_the_hub_finds_what_it_shows():
    manifest = PluginManifest.from_distribution(PROJECT["name"])
    assert manifest.name == PROJECT["name"]
    assert manifest.display_name
    assert manifest.categories
    assert "Framework :: napari" in PROJECT["classifiers"]
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert (citation["version"], citation["license"]) == (nsd.__version__, PROJECT["license"])


def test_the_reader_claims_just_the_formats_that_napari_does_not():
    def patterns(name):
        readers = PluginManifest.from_distribution(name).contributions.readers
        return {pattern for reader in readers for pattern in reader.filename_patterns}

    assert patterns(PROJECT["name"]) == {f"*{ending}" for ending in READERS} - patterns("napari")


def test_discovery_imports_nothing_of_the_plugin():
    code = """if True:
        import sys, npe2
        plugins = npe2.PluginManager.instance()
        plugins.discover()
        print(len(dict(plugins.iter_sample_data())["napari-sparse-deconv"]))
        list(plugins.iter_widgets()), list(plugins.iter_compatible_readers(["a.nd2"]))
        print(sorted({"napari_sparse_deconv", "numba", "dask"} & set(sys.modules)))"""
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    samples, imported = ended.stdout.split()
    assert (int(samples) > 0, imported) == (True, "[]")
