"""What stands on the canvas: the maps, and what the user marks on them."""
