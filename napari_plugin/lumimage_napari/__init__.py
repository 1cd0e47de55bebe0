"""The napari plugin of lumimage. It holds no physics."""
