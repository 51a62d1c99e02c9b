"""The stages in a row, from a record or a window to a model with its quality."""
