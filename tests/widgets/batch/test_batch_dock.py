import numpy as np

import napari_sparse_deconv as nsd
import scenes
from napari_sparse_deconv.estimators.recipe import ChannelRecipe, Recipe
from napari_sparse_deconv.widgets.batch.dock import FROM_RECIPE
from napari_sparse_deconv.widgets.deconvolve.dock import DeconvolveDock

SPOT = nsd.Gaussian(sigma_xy_um=0.15, sigma_z_um=0.3)


def rows(dock):
    items = map(dock.table.topLevelItem, range(dock.table.topLevelItemCount()))
    return {row.text(0): row.text(1) for row in items}


def test_a_folder_is_restored_stopped_and_taken_up_again(
    viewer, open_dock, press_run, qtbot, tmp_path
):
    for seed, name in enumerate(["cell2.tif", "cell10.tif"]):
        counts = np.random.default_rng(seed).poisson(50, (4, 24, 24)).astype("u2")
        scenes.save(tmp_path / name, counts, (0.3, 0.1, 0.1))
    (tmp_path / "cell3.tif").write_text("not an image")
    entry = ChannelRecipe(psf=SPOT, method="richardson-lucy", iterations=1_000_000)
    nsd.write_recipe(tmp_path / "endless.json", Recipe(channels=(entry,)))
    dock = open_dock("Batch")
    press_run(dock)
    assert "Choose the folder" in next(f for f in dock._fields() if f.name == "sources").fault.value

    dock.sources.value, dock.recipe.value = tmp_path, tmp_path / "endless.json"
    dock.settings.value = FROM_RECIPE
    dock.run_button.native.click()
    qtbot.waitUntil(lambda: "Iteration" in dock.status.value, timeout=120_000)
    dock.stop_button.native.click()
    qtbot.waitUntil(lambda: not dock.runner.is_running, timeout=120_000)
    assert rows(dock) == {"cell2.tif": "stopped", "cell3.tif": "waiting", "cell10.tif": "waiting"}
    assert not list((tmp_path / "restored").iterdir())

    DeconvolveDock.of(viewer).use_recipe(Recipe(channels=(entry.replace(iterations=2),)))
    dock.settings.value = dock.settings.choices[0]
    press_run(dock)
    outcomes = {name: text.removesuffix(", warning") for name, text in rows(dock).items()}
    assert outcomes == {"cell2.tif": "restored", "cell3.tif": "failed", "cell10.tif": "restored"}
    assert "cell3.tif" in dock.detail.value
    (used,) = nsd.read_recipe(tmp_path / "restored" / "cell10_restored.ome.tif").channels
    assert (used.psf, used.iterations) == (SPOT, 2)
    press_run(dock)
    assert dock.status.value.startswith("2 skipped, 1 failed")
