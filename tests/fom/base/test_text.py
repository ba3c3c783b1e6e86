import gzip

import pytest

from fom.base.errors import UserError
from fom.base.text import decode, read_text

TEXT = 'name = "Zürich 東京"\nnodes = 3\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_text_is_the_same_however_it_was_saved(encoding, mark, newline):
    assert decode((mark + TEXT.replace("\n", newline)).encode(encoding), "f") == TEXT


@pytest.mark.parametrize("encoding", ["utf-32-le", "utf-32-be"])
def test_utf32_is_known_by_its_mark(encoding):
    assert decode(("\ufeff" + TEXT).encode(encoding), "f") == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a\r\nZürich\r\n".encode("cp1252"), "f, line 2: byte 0xfc is not valid UTF-8"),
        (TEXT.encode("utf-16")[:-1], "f, line 2: .* is not valid UTF-16"),
        (b"one line\nand another\n\0", "f, line 3: a zero byte"),
        (b"PK\x03\x04\x14\x00", "a workbook"),
        (gzip.compress(b"text"), "gzip"),
    ],
)
def test_what_is_not_text_is_refused_with_its_line_and_cause(data, message):
    with pytest.raises(UserError, match=message):
        decode(data, "f")


def test_a_file_is_read_up_to_its_limit_and_no_further(tmp_path):
    path = tmp_path / "f"
    path.write_text("12345")
    assert read_text(path, limit=5) == "12345"
    with pytest.raises(UserError, match="larger than the limit"):
        read_text(path, limit=4)


def test_an_empty_file_is_empty_text():
    assert decode(b"", "f") == ""


@pytest.mark.parametrize(("name", "cause"), [("gone", "No such file"), (".", "Is a directory")])
def test_a_file_that_cannot_be_opened_is_refused(tmp_path, name, cause):
    with pytest.raises(UserError, match=cause):
        read_text(tmp_path / name)
