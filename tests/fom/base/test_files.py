import os
from pathlib import Path

from fom.base.files import new_folder, replace_file


def test_every_new_name_is_synced_after_it_is_made(tmp_path, monkeypatch):
    durable = set()

    def note_names(descriptor):
        path = Path(os.readlink(f"/proc/self/fd/{descriptor}"))
        durable.update(path.iterdir() if path.is_dir() else ())

    monkeypatch.setattr(os, "fsync", note_names)
    with new_folder(tmp_path / "a" / "b"):
        replace_file(tmp_path / "a" / "b" / "key", b"secret")
    assert durable == {tmp_path / "a", tmp_path / "a/b", tmp_path / "a/b/key"}
