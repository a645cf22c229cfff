"""Programs written against a release keep working, and the files that it stored keep opening."""

import importlib.util
import sys
from pathlib import Path

import pytest


@pytest.mark.filterwarnings("ignore::napari_sparse_deconv.InputWarning")
def test_every_released_file_recipe_name_and_option_is_kept(cli, capsys, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    spec = importlib.util.spec_from_file_location(
        "check", Path(__file__).parent / "released/check.py"
    )
    spec.loader.exec_module(check := importlib.util.module_from_spec(spec))

    def command(*words):  # in this process, since a new one spends seconds on its imports
        earlier, ended = capsys.readouterr().out, cli(*words)
        print(earlier, end="")
        assert ended.returncode == 0, ended.stderr
        return ended.stdout

    check.command = command
    assert check.main() == 0, capsys.readouterr().out
