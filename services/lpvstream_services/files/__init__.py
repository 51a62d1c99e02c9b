"""Users' files, as they save them. A library turns each format into a table, which goes on as a frame."""
