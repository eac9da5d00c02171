"""A text log gives the same numbers however it was saved, or is refused with its line."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from shred_data.load import open_table
from shred_edge import InputError


def read(tmp_path, content, *names):
    path = tmp_path / "log.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    table = open_table(path, names or "ab")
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
        "Bench 2, run 5\nRate,100\n\na,b\nV,m/s\n1.5,-2\n,4\n",
        "Logged at 12:00:00;;\n;;\nA;B;\n[V];[1];\n1,5;-2;\nNA;4,0;\nEnd of log;;\n",
        'The 5" pipe\nsep=|\n"a\n(V)"|b / Pa\n1.5|-2\nnull|4\n',
        "# a b\n1.500000e+00 -2.000000e+00\nnan 4.000000e+00\n",
        "# saved by numpy\n# a,b\n1.5 -2\nnan 4\n# the end\n",
        "% a (V)   b (m/s)\n  1.5D+00   -2\n  NaN     4\n",
        ",a,b\n0,1.5,-2\n1,,4\n",
        "#,a,b\n1,1.5,-2\n,,\n2,,4\n",
        'a,b\n"1,5","-2,0"\n,4\n',
        "a,b,note\n1.5,-2,start\na,b,note\n,4\n",
        "a,b\n1.5,-2\n,4\n7",
        "run,a,b\nx,１．５,-2\nx,,4\nTotal,1.5,2\n",
        "a,b\n1.5,-2\n,4\n\0\0\0",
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
        ("a;b\n0,5;2\n1.234;2\n", 'line 3, column "a": "1.234" is not a number with one meaning'),
        ("a\tb\n1,234\t0.5\n", 'line 2, column "a": "1,234" is not a number with one meaning'),
        ("a,b\n1,2\npaused\n3,4\n", 'line 3 holds text among the numbers: "paused"'),
        ("a,b\n1,2\nERR\n3,4\n", "line 3 holds text"),
        ("a,b\n1,2\nERR,timeout\n3,4\n", "line 3 holds text"),
        ('a,b\n1,2\n"3,4\n5,6\n', "line 3 opens a quotation"),
        ("1.5,2\n3,4\n", 'has no column "a". Choose from: 1, 2'),
        (b"PK\x03\x04", "not CSV text, but a zip archive"),
    ],
)
def test_what_is_unclear_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize("cell", ["1234,5", "1.234,5", "1,234.5", "1 234,5", "1\u202f234,5", "1'234.5"])
def test_marks_between_thousands_are_dropped(tmp_path, cell):
    assert_array_equal(read(tmp_path, f"a;b\n{cell};1\n"), [[1234.5, 1]])


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("débit", "cp1252"),
        ("ciśnienie", "cp1250"),
        ("давление", "cp1251"),
        ("圧力", "cp932"),
        ("débit", "mac-roman"),
    ],
)
def test_the_names_that_are_asked_for_settle_the_code_page(tmp_path, name, encoding):
    assert_array_equal(read(tmp_path, f"t,{name}\n0,7\n".encode(encoding), name), [[7]])


def test_columns_with_no_names_go_by_number(tmp_path):
    assert_array_equal(read(tmp_path, "# no names\n1 2 3\n4 5 6\n", "1", "3"), [[1, 3], [4, 6]])
    assert_array_equal(read(tmp_path, ",0,1\n0,0.5,2\n", "0", "1"), [[0.5, 2]])


def test_a_column_in_another_unit_than_was_asked_for_is_refused(tmp_path):
    with pytest.raises(InputError, match=r'has "p \(Pa\)" in bar'):
        read(tmp_path, "p [bar]\n1\n", "p (Pa)")


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("formats.csv.MAX_BYTES", "a log may have"),
        ("formats.csv.MAX_LINE_CHARACTERS", "has a line of over"),
        ("tables.table.MAX_NUMBERS", "holds over 5 numbers"),
    ],
)
def test_a_log_past_a_limit_is_refused_before_its_end_is_read(tmp_path, monkeypatch, limit, message):
    monkeypatch.setattr(f"shred_data.{limit}", 5)

    with pytest.raises(InputError, match=message):
        read(tmp_path, "a,b\n" + "1.5,2.5\n" * 500 + "1,bad\n")


@settings(max_examples=300)
@given(st.text('ab12.,;\t #"e-:()\n\n\r\0', max_size=40))
def test_any_text_gives_numbers_or_a_refusal_that_names_the_file(tmp_path_factory, text):
    try:
        values, refusal = read(tmp_path_factory.getbasetemp(), text), None
    except InputError as error:
        values, refusal = None, str(error)

    if refusal is None:
        assert values.shape[1] == 2
    else:
        assert "log.csv: " in refusal


def test_an_exact_name_wins_over_another_letter_case(tmp_path):
    assert_array_equal(read(tmp_path, "T,t\n300,0.1\n", "t", "T"), [[0.1, 300]])


def test_in_a_single_column_an_empty_line_is_a_missing_reading(tmp_path):
    assert_array_equal(read(tmp_path, "a\n1\n\n3\n\n", "a"), [[1], [np.nan], [3]])
