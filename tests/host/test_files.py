import pytest

from cstr_jax.host.files import write_whole


def test_one_failed_write_leaves_every_earlier_file_as_it_was(tmp_path):
    (tmp_path / "a").write_text("earlier")
    with pytest.raises(OSError):
        write_whole({tmp_path / "a": b"new", tmp_path / "missing" / "b": b"new"})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
