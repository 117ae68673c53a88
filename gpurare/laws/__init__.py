"""Laws as tables: the lowest layer, and the only one that calls SciPy's distributions."""
