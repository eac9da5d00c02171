"""An MCAP record among other MCAP tools."""

import json

import pytest
from mcap import stream_reader
from mcap.reader import make_reader
from mcap.writer import Writer

from shred_common.errors import InputError
from shred_runtime.records.mcap import McapRecord, McapWriter
from testkit.factories.supervisors import healthy, make_supervisor, run_episode


@pytest.fixture
def supervisor():
    return make_supervisor()


@pytest.fixture
def record(tmp_path, supervisor):
    with (tmp_path / "record.mcap").open("wb") as file:
        writer = McapWriter(file, supervisor, 0)
        for step, tick in enumerate(run_episode(supervisor, healthy(20))):
            writer.add(step, tick)
        writer.finish()
    return tmp_path / "record.mcap"


@pytest.fixture
def merged(record):
    """As a tool would write it: compressed, with another topic, and with other channel numbers."""
    with record.open("rb") as source, record.with_name("merged.mcap").open("wb") as file:
        reader, writer = make_reader(source), Writer(file)
        writer.start()
        camera, ticks = (writer.register_channel(topic, "json", 0) for topic in ("/camera", "/tick"))
        for _, _, message in reader.iter_messages():
            writer.add_message(camera, message.log_time, b'{"frame": 1}', message.log_time)
            writer.add_message(ticks, message.log_time, message.data, message.log_time)
        for metadata in reader.iter_metadata():
            writer.add_metadata(metadata.name, metadata.metadata)
        writer.finish()
    return record.with_name("merged.mcap")


def test_its_settings_are_json_to_a_strict_reader_and_keep_their_infinities(record, supervisor):
    with record.open("rb") as file:
        [metadata] = make_reader(file).iter_metadata()

    json.loads(metadata.metadata["settings"], parse_constant=pytest.fail)
    assert McapRecord(record).rigfile().actuators == supervisor.rigfile.actuators


def test_other_topics_are_passed_over(merged):
    assert [tick.step for tick in McapRecord(merged).ticks()] == list(range(20))


def test_a_missing_codec_is_named_and_not_taken_for_damage(merged, monkeypatch):
    monkeypatch.setattr(stream_reader, "zstandard", None)

    with pytest.raises(InputError, match="pip install lz4 zstandard"):
        list(McapRecord(merged).ticks())


def test_a_damaged_compressed_chunk_ends_the_record(merged, caplog):
    merged.write_bytes(merged.read_bytes().replace(b"\x28\xb5\x2f\xfd", b"\0\0\0\0"))

    assert list(McapRecord(merged).ticks()) == []
    assert "breaks off after 0 ticks" in caplog.text
