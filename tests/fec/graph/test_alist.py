import numpy as np
import pytest

from sionna_qadc import LDPCCode
from sionna_qadc.fec.graph.alist import read_alist

PCM = [[1, 1, 0, 1, 0], [0, 1, 1, 0, 0], [1, 0, 0, 0, 1]]
HEAD = "5 3\n2 3\n2 2 1 1 1\n3 2 2\n"
COLUMNS, ROWS = "1 3\n1 2\n2 0\n1 0\n3 0\n", "1 2 4\n2 3 0\n1 5 0\n"
TEXT = HEAD + COLUMNS + ROWS


def write(folder, data):
    file = folder / "code.alist"
    file.write_bytes(data if isinstance(data, bytes) else data.encode())
    return file


@pytest.mark.parametrize(
    "data",
    [
        TEXT,
        TEXT.replace(" 0", ""),
        HEAD + COLUMNS,
        TEXT.replace(" ", "\t").replace("\n", " \r\n\r\n").encode("utf-8-sig"),
        TEXT.replace(" ", "\u00a0").encode("utf-16"),
        ("# a code, \u00e9 2\n" + TEXT.replace("\n", " % 7\r")).encode("cp1252"),
        TEXT.replace("\n", " "),
    ],
)
def test_files_as_people_save_them(data, tmp_path):
    np.testing.assert_array_equal(LDPCCode(write(tmp_path, data)).pcm.toarray(), PCM)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "ends before its sizes"),
        (TEXT[:14], "ends within the weights"),
        (TEXT[:-6], "call for 14 positions"),
        (TEXT.replace("2 3 0", "2 -3 0"), "line 11 has '-3'"),
        (TEXT.replace("5 3", "5 " + "9" * 400), "line 1 has '9999"),
        (TEXT.replace("5 3", "5 99999999"), "sizes must be from 1 to"),
        (TEXT.replace("3 2 2", "3 2 1"), "add up to 7, its rows' to 6"),
        (TEXT.replace("2 3 0", "2 4 0"), "row 2 disagrees"),
        (TEXT.replace("1 3\n", "1 4\n"), "column 1 lists position 4 of only 3"),
        (TEXT.replace("1 3\n", "1 1\n"), "column 1 lists a position twice"),
    ],
)
def test_damage_is_named(data, message, tmp_path):
    with pytest.raises(ValueError, match=f"code.alist is not a usable alist file: .*{message}"):
        read_alist(write(tmp_path, data))
