"""The cell as a network: a conducting sheet over diodes, with metal on top, fitted to its luminescence."""
