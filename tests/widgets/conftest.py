import pytest
from npe2 import PluginManager, PluginManifest

PLUGIN = "napari-sparse-deconv"


@pytest.fixture
def viewer(make_napari_viewer):
    plugins = PluginManager.instance()
    if PLUGIN not in plugins:
        plugins.register(PluginManifest.from_distribution(PLUGIN))
    return make_napari_viewer(show=True)


@pytest.fixture
def open_dock(viewer, qtbot):
    """Open a dock through the manifest. Its worker has ended before the test does."""
    docks = []

    def open_dock(title):
        docks.append(viewer.window.add_plugin_dock_widget(PLUGIN, title)[1])
        return docks[-1]

    yield open_dock
    for dock in docks:
        dock.runner.abandon()
        qtbot.waitUntil(lambda dock=dock: not dock.runner.is_running, timeout=120_000)


@pytest.fixture
def press_run(qtbot):
    """Click a dock's Run button and wait for the end."""

    def press_run(dock):
        dock.run_button.native.click()
        qtbot.waitUntil(lambda: not dock.runner.is_running, timeout=300_000)

    return press_run
