"""An example plug-in for lumimage. Copy this package to start your own."""
