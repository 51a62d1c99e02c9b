"""From payload bytes to samples on the time grid. The clock comes in as an argument.

Whole rows go decoding -> native -> reorder_buffer -> sequencer -> collector.
Separate values go decoding -> readings -> routing -> aligner -> collector.
Sparkplug has its own way to readings. Values from before the live ones wait in a backlog.
"""

from lpvstream_services.payloads.decoding import MAX_PAYLOAD_BYTES, MAX_ROWS, PayloadError
from lpvstream_services.plant.ingest.collector import Aligned
from lpvstream_services.plant.ingest.ingest import Ingest
from lpvstream_services.plant.ingest.spec import INGEST_KEYS, IngestSpec

__all__ = ["INGEST_KEYS", "MAX_PAYLOAD_BYTES", "MAX_ROWS", "Aligned", "Ingest", "IngestSpec", "PayloadError"]
