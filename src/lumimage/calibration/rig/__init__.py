"""The rig around the camera: its faults are corrected where frames allow it, and named where they do not."""
