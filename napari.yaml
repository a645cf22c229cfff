name: napari-sparse-deconv
display_name: Sparse Deconvolution
categories: [Image Processing, Measurement]
contributions:
  commands:
    - id: napari-sparse-deconv.deconvolve
      title: Deconvolve
      python_name: napari_sparse_deconv.widgets.deconvolve:DeconvolveDock
    - id: napari-sparse-deconv.sample_cell
      title: Simulated cell
      python_name: napari_sparse_deconv.samples:cell
  widgets:
    - command: napari-sparse-deconv.deconvolve
      display_name: Deconvolve
  menus:
    napari/layers/filter:
      - command: napari-sparse-deconv.deconvolve
  sample_data:
    - command: napari-sparse-deconv.sample_cell
      key: cell
      display_name: Simulated cell (3-D widefield)
