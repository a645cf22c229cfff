# `mkdocs serve` shows the manual, and `mkdocs build --strict` checks it. Neither needs a network.
# The repository's address is set in pyproject.toml.
site_name: napari-sparse-deconv
site_description: Deconvolution for fluorescence microscopy that tunes itself and gives error bars
site_dir: build/site
use_directory_urls: false # so that the site also opens from a folder
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]

nav:
  - Manual:
      - index.md
      - first-deconvolution.md
      - psf.md
      - calibration.md
      - uncertainty.md
      - colours.md
      - experiment.md
      - instrument.md
      - doubts.md
      - big-data.md
      - sparse.md
      - formats.md
      - methods.md
  - Reference:
      - reference.md
      - api.md
      - CHANGELOG.md
  - Benchmarks:
      - Restoration: benchmarks.md
      - Warnings: benchmarks-doubts.md
      - The instrument: benchmarks-instrument.md
      - Calibration: benchmarks-calibration.md
      - Error bars: benchmarks-uncertainty.md
      - Colours and experiments: benchmarks-experiment.md
      - Large images: benchmarks-big-data.md
      - Sparse methods: benchmarks-sparse.md
      - The docks: benchmarks-docks.md
  - For developers:
      - Mathematics:
          - Restoration: mathematics.md
          - Checks: mathematics-checks.md
          - Calibration: mathematics-calibration.md
          - Error bars: mathematics-uncertainty.md
          - Sparse methods: mathematics-sparse.md
      - architecture.md
      - CONTRIBUTING.md

validation:
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false # it would be fetched from another site
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    primary: blue grey

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            # Keywords that come as **options are described like any other.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            heading_level: 3
            members: false
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            separate_signature: true
