"""The source stays easy to find one's way in."""

from collections import Counter
from pathlib import Path

import napari_sparse_deconv as nsd

MODULES = list(Path(nsd.__file__).parent.rglob("*.py"))


def test_no_folder_has_more_than_sixteen_modules():
    [(folder, count)] = Counter(path.parent for path in MODULES).most_common(1)
    assert count <= 16, folder
