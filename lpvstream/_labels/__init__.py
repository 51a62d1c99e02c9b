"""Each sample's kind, for a record and a stream alike: good, faulty, stopped, or only regulated.

Screens propose, and a fit decides. A cheap test may suspect a stretch, which goes only if a model of the
other samples cannot explain it. A missing sample is a gap already, and needs no label.
"""

from lpvstream._labels.against_fit import belied_by
from lpvstream._labels.label import Label, Why, listed, sentence, without
from lpvstream._labels.record import cleaned, true_rows, true_table

__all__ = ["Label", "Why", "belied_by", "cleaned", "listed", "sentence", "true_rows", "true_table", "without"]
