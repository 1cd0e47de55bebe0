"""Taking a measurement: from a contacted cell on a rig to a measurement folder."""
