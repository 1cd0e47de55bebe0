"""The cell as a network: its metal, its true saturation current, and its defects.

The analysis ``metal`` picks frames (``_plan``) and lays out the network (``_survey``, ``_given_metal``).
The analysis ``network`` gathers the fit's inputs (``_job``), chains its ``_tasks`` for Dask (``_graph``), and
reports the result (``_findings``, ``_checks``). The mathematics is in ``lumimage.physics.network``.
"""
