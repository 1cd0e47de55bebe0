"""What the frames say of the cell as a whole: its photocurrents, its shared parameters, and its voltage offset."""
