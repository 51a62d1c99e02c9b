"""Users' files, as they save them. A record is read in three steps:

format reader (cells by column) → numbers and seconds (`Record`) → an even time grid (`Sampled`)
"""
