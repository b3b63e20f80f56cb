"""From a grid of cells, as a text file or a sheet holds them, to a header and typed columns."""
