"""A table, from a file or a frame, on its way to consecutive samples.

columns → numbers, dates → times (which column, in seconds) → record (rows in order) → sampling (the grid)
"""
