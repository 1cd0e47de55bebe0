"""The rarer jobs, each a widget in the Plugins menu that runs one command."""
