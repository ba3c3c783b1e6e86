"""The type of raw data that is passed along without being copied."""

Buffer = bytes | bytearray | memoryview
