import pytest

from lpvstream_services.files.record import read_record


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file, and read the channels u and y from it."""

    def save_and_read(content, channels=("u", "y"), name="record.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_record(path, channels, **options)

    return save_and_read
