"""A kernel whose cache is damaged, stale or cannot be written is compiled anew."""

import errno
import runpy

from numba.core import caching

SOURCE = """
from napari_sparse_deconv.operators.fusing import compiled
kernel = compiled(lambda x: helper(x))
"""
HELPER = """
from napari_sparse_deconv.operators.fusing import inlined
@inlined
def helper(x):
    return x + {}
"""


def test_it_follows_its_helpers_and_survives_its_cache(tmp_path, monkeypatch):
    (tmp_path / "kernel.py").write_text(SOURCE)

    def run(step):
        (tmp_path / "helper.py").write_text(HELPER.format(step))
        helper = runpy.run_path(str(tmp_path / "helper.py"))["helper"]
        names = {"helper": helper, "__name__": "runpy"}
        exec(compile(SOURCE, str(tmp_path / "kernel.py"), "exec"), names)
        return names["kernel"](1)

    assert (run(1), run(5)) == (2, 6)
    files = list(tmp_path.rglob("*.nb?"))
    assert files
    for file in files:
        file.write_bytes(file.read_bytes()[:20])
    assert run(5) == 6

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "save", full)
    assert run(7) == 8
