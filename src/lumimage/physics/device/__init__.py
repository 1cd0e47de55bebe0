"""The finished cell: diodes, resistances, collection and JV curves."""
