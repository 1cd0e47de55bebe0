"""The cell as a network: its metal, its true saturation current, and its defects."""
