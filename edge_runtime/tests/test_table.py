import numpy as np
import pytest
from numpy.testing import assert_array_equal

from shred_edge import InputError
from shred_runtime.table import Table


def read(tmp_path, content, *names):
    path = tmp_path / "log.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    table = Table.open(path)
    return table.read([table.column(name) for name in names or "ab"])[0]


@pytest.mark.parametrize(
    "content",
    [
        "a,b\n1.5,-2\n,4\n",
        "b, note, a\r\n-2, x, 1.5\r\n4, y, nan\r\n\r\n",
        "a;b\n1,5;-2\n#N/A;4",
        "a\tb\r1.5\t\u22122\r\t4\r",
        '"a","b",\n"1.5","-2",\n"","4",\n',
        "# a comment\n\nA (V),b [m/s]\n1.5,-2\n# another\n,4\n",
        "\ufeffa,b\n1.5,-2\n,4\n",
        "a,b\n1.5,-2\n,4\n".encode("utf-16"),
        "a,b,°C\n1.5,-2,0\n,4,0\n".encode("cp1252"),
    ],
)
def test_every_way_of_saving_gives_the_same_numbers(tmp_path, content):
    assert_array_equal(read(tmp_path, content), [[1.5, -2], [np.nan, 4]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("a,bb\n1,2\n", 'no column "b". Did you mean "bb"'),
        ("a,b,b\n1,2,3\n", '2 columns are named "b"'),
        ("a,b\n1,2\n3\n", "line 3 has 1 cells"),
        ("a,b\n1,5,2,5\n", "line 2 has 4 cells"),
        ("a,b\n1,2\n3,four\n", 'line 3, column "b": "four" is not a number'),
        ("a,b\n1,2\n#DIV/0!,4\n", 'line 3, column "a": "#DIV/0!" is not a number'),
        ("a,b\n1_0,2\n", '"1_0" is not a number'),
        ('a,b\n"1,234",2\n', '"1,234" is not a number'),
    ],
)
def test_what_is_unclear_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        read(tmp_path, content)


def test_an_exact_name_wins_over_another_letter_case(tmp_path):
    assert_array_equal(read(tmp_path, "T,t\n300,0.1\n", "t", "T"), [[0.1, 300]])


def test_in_a_single_column_an_empty_line_is_a_missing_reading(tmp_path):
    assert_array_equal(read(tmp_path, "a\n1\n\n3\n\n", "a"), [[1], [np.nan], [3]])
