# Builds once, tests that wheel on three systems, and publishes it for a tag such as v0.3.0.
# Publishing needs a trusted publisher on PyPI for this file and the environment "pypi".
name: Test and publish

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python -m pip install "pip>=25.1" build twine
      - run: python -m build
      - run: python -m twine check --strict dist/*
      - name: Check that the tag is the version
        if: github.ref_type == 'tag'
        run: test -f "dist/napari_sparse_deconv-${GITHUB_REF_NAME#v}.tar.gz"
      - uses: actions/upload-artifact@v4
        with:
          name: dist
          path: dist
      - run: python -m pip install --editable ".[all]" --group dev
      - run: ruff check && ruff format --check && mypy && lint-imports
      - run: mkdocs build --strict

  test:
    needs: build
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.13"]
        qt: [pyqt6]
        include:
          - { system: ubuntu-latest, python: "3.12", qt: pyside6 }
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - uses: pyvista/setup-headless-display-action@v4
        with:
          qt: true
      - uses: actions/download-artifact@v4
        with:
          name: dist
          path: dist
      - run: python -m pip install "pip>=25.1"
      - run: >-
          python -m pip install "$(ls dist/*.whl)[formats,cluster]" "napari[${{ matrix.qt }}]"
          --group dev
      - run: python -m pytest

  lowest-versions:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: pyvista/setup-headless-display-action@v4
        with:
          qt: true
      - run: python -m pip install uv
      - name: Pin each dependency to the lowest version that pyproject.toml allows
        run: uv pip compile pyproject.toml --extra cluster --resolution lowest-direct -o lowest.txt
      - run: uv pip install --system -r lowest.txt --editable ".[qt]" --group dev
      - run: python -m pytest

  publish:
    if: github.ref_type == 'tag'
    needs: [test, lowest-versions]
    runs-on: ubuntu-latest
    environment: pypi
    permissions:
      id-token: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          name: dist
          path: dist
      - uses: pypa/gh-action-pypi-publish@release/v1
