"""What a napari window holds. It outlasts the panel, and the jobs share it."""
