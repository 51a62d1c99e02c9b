"""What the service keeps on disk, in one SQLite file.

A message enters the *journal* before it is acknowledged. A *checkpoint* of a plant holds its state and
newest samples as of some message. A restart loads the checkpoints and replays the journal after them.
"""

from lpvstream_services.store.records import Checkpoint, Entry, Event, Write
from lpvstream_services.store.store import Store

__all__ = ["Checkpoint", "Entry", "Event", "Store", "Write"]
