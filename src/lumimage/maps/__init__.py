"""One module per analysis. Each module that defines ``ANALYSIS`` is found by the pipeline."""
