name: lumimage
display_name: lumimage
categories: ["Image Processing", "Measurement"]
contributions:
  commands:
    - id: lumimage.read
      title: Open a luminescence measurement or its results
      python_name: lumimage_napari.reader:get_reader
    - id: lumimage.panel
      title: Analyse luminescence
      python_name: lumimage_napari.docks:AnalysisDock
    - id: lumimage.measure
      title: Measure a cell
      python_name: lumimage_napari.docks:MeasureDock
    - id: lumimage.compare
      title: Compare two measurements
      python_name: lumimage_napari.docks:CompareDock
    - id: lumimage.figure
      title: Compose a figure
      python_name: lumimage_napari.docks:FigureDock
    - id: lumimage.batch
      title: Run a batch
      python_name: lumimage_napari.docks:BatchDock
    - id: lumimage.calibrate
      title: Calibrate a rig
      python_name: lumimage_napari.docks:CalibrationDock
    - id: lumimage.decay
      title: Fit a decay
      python_name: lumimage_napari.docks:DecayDock
    - id: lumimage.iv
      title: Read JV files
      python_name: lumimage_napari.docks:CurvesDock
    - id: lumimage.lateral
      title: Lateral resistance
      python_name: lumimage_napari.docks:LateralDock
    - id: lumimage.selectivity
      title: Selectivity of contacts
      python_name: lumimage_napari.docks:SelectivityDock
    - id: lumimage.cigs_cell
      title: Open a simulated CIGS cell
      python_name: lumimage_napari.samples:cigs_cell
    - id: lumimage.silicon_cell
      title: Open a simulated silicon cell
      python_name: lumimage_napari.samples:silicon_cell
    - id: lumimage.module
      title: Open a simulated module
      python_name: lumimage_napari.samples:module
    - id: lumimage.silicon_network
      title: Open a simulated silicon cell with lateral currents
      python_name: lumimage_napari.samples:silicon_network
    - id: lumimage.absorber_cube
      title: Open a simulated hyperspectral cube
      python_name: lumimage_napari.samples:absorber_cube
    - id: lumimage.intensity_series
      title: Open a simulated intensity series
      python_name: lumimage_napari.samples:intensity_series
    - id: lumimage.tandem
      title: Open a simulated tandem
      python_name: lumimage_napari.samples:tandem
    - id: lumimage.aged_cell
      title: Open a simulated aged cell
      python_name: lumimage_napari.samples:aged_cell
    - id: lumimage.fading_film
      title: Open a simulated time series
      python_name: lumimage_napari.samples:fading_film
    - id: lumimage.cooled_cell
      title: Open a simulated temperature series
      python_name: lumimage_napari.samples:cooled_cell
    - id: lumimage.network_cell
      title: Open a simulated cell with defects
      python_name: lumimage_napari.samples:network_cell
    - id: lumimage.perovskite_substrate
      title: Open a simulated perovskite substrate
      python_name: lumimage_napari.samples:perovskite_substrate
    - id: lumimage.probed_wafer
      title: Open a simulated probed wafer
      python_name: lumimage_napari.samples:probed_wafer
    - id: lumimage.masked_cell
      title: Open a simulated masked cell
      python_name: lumimage_napari.samples:masked_cell
    - id: lumimage.round_mesa
      title: Open a simulated round mesa
      python_name: lumimage_napari.samples:round_mesa
    - id: lumimage.striped_module
      title: Open a simulated striped module
      python_name: lumimage_napari.samples:striped_module
    - id: lumimage.shunted_cell
      title: Open a simulated shunted cell
      python_name: lumimage_napari.samples:shunted_cell
    - id: lumimage.filtered_tandem
      title: Open a simulated filtered tandem
      python_name: lumimage_napari.samples:filtered_tandem
  readers:
    # PNG and JPEG stay with napari's own reader; the panel's "Open file" takes every format.
    - command: lumimage.read
      accepts_directories: true
      filename_patterns:
        ["*frames.csv", "*summary.json", "*.tif", "*.tiff", "*.fits", "*.hdr", "*.spe", "*.sif", "*.b16", "*.wdf",
         "*.dng", "*.cr2", "*.cr3", "*.nef", "*.nrw", "*.arw", "*.orf", "*.rw2", "*.pef", "*.mat"]
  widgets:
    - command: lumimage.panel
      display_name: Analysis
    - command: lumimage.measure
      display_name: Measure
    - command: lumimage.compare
      display_name: Compare two measurements
    - command: lumimage.figure
      display_name: Compose a figure
    - command: lumimage.batch
      display_name: Run a batch
    - command: lumimage.calibrate
      display_name: Calibrate a rig
    - command: lumimage.decay
      display_name: Fit a decay
    - command: lumimage.iv
      display_name: Read JV files
    - command: lumimage.lateral
      display_name: Lateral resistance
    - command: lumimage.selectivity
      display_name: Selectivity of contacts
  sample_data:
    - command: lumimage.cigs_cell
      key: cigs_cell
      display_name: CIGS cell, voltage sweeps (simulated)
    - command: lumimage.silicon_cell
      key: silicon_cell
      display_name: Silicon cell, four light levels (simulated)
    - command: lumimage.silicon_network
      key: silicon_network
      display_name: Silicon cell with lateral currents (simulated)
    - command: lumimage.module
      key: module
      display_name: Module of 60 cells (simulated)
    - command: lumimage.absorber_cube
      key: absorber_cube
      display_name: Absorber, hyperspectral cube (simulated)
    - command: lumimage.intensity_series
      key: intensity_series
      display_name: Absorber, intensity series (simulated)
    - command: lumimage.tandem
      key: tandem
      display_name: Tandem, hyperspectral cube (simulated)
    - command: lumimage.aged_cell
      key: aged_cell
      display_name: Aged CIGS cell, to compare with the CIGS cell (simulated)
    - command: lumimage.fading_film
      key: fading_film
      display_name: Fading film, a time series (simulated)
    - command: lumimage.cooled_cell
      key: cooled_cell
      display_name: Cooled cell, a temperature series (simulated)
    - command: lumimage.network_cell
      key: network_cell
      display_name: Cell with three kinds of defect (simulated)
    - command: lumimage.perovskite_substrate
      key: perovskite_substrate
      display_name: Perovskite substrate, one pixel contacted (simulated)
    - command: lumimage.probed_wafer
      key: probed_wafer
      display_name: Silicon cell under a grid and probe bars (simulated)
    - command: lumimage.masked_cell
      key: masked_cell
      display_name: Perovskite cell behind a shadow mask (simulated)
    - command: lumimage.round_mesa
      key: round_mesa
      display_name: Round mesa with a ring contact (simulated)
    - command: lumimage.striped_module
      key: striped_module
      display_name: Module of five monolithic stripes (simulated)
    - command: lumimage.shunted_cell
      key: shunted_cell
      display_name: CIGS cell with a shunt at its edge (simulated)
    - command: lumimage.filtered_tandem
      key: filtered_tandem
      display_name: Tandem seen through one filter (simulated)
