"""Text and tables, however they were saved."""

import pytest

from aslflow import InputError
from aslflow.formats.io.tables import read_numbers, read_table, write_table
from aslflow.formats.io.text import MAX_TEXT_BYTES, read_json, read_text

COLUMNS = ("duration", "flip_angle")


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "file"

    return save


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(saved, encoding):
    assert read_text(saved("Précunéus\r\nbœuf\rend".encode(encoding))) == "Précunéus\nbœuf\nend"


@pytest.mark.parametrize(
    "text",
    [
        "duration\tflip_angle\n0.5\t10\n1.25\t20\n",
        'Flip Angle, Duration ,note\n10, 0.5,\n20, 1.25,"a, b"',
        'sep=;\nSchedule of 3 May;\n;\n"duration";"flip_angle"\n0,5;10\n;\n1,25;20\n;\n',
        "The duration and flip_angle of each frame\n\nduration\tflip_angle\t\n0,5\t1e1\t\n1,25\t+20\t\n",
        "# duration flip_angle\n 0.5   10\n# halfway\n1.25  20\n",
        "0.5\t10\n1.25\t20",
        "0.5,10\n1.25,20",
        "0,5 10\n1,25 20",
        "duration,flip_angle\n.5,10\nduration,flip_angle\n1.25,20\n",
    ],
)
def test_forms_of_one_table(saved, text):
    assert read_numbers(saved(text), COLUMNS) == {"duration": [0.5, 1.25], "flip_angle": [10, 20]}


@pytest.mark.parametrize(
    "text", ["angle\n5,5\n7\n9\n", "5,5\n7\n9", "5.5, 7, 9\n", "5.5 7 9", "n,angle\n1,5.5\n2,7\n3,9"]
)
def test_forms_of_one_column(saved, text):
    assert read_numbers(saved(text), ["angle"]) == {"angle": [5.5, 7, 9]}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("duration\tflip_angle\n1,800\t10\n", "line 2: duration is '1,800'.*thousands"),
        ("duration\tflip_angle\n1\t10\n\n2\tnan\n", "line 4: flip_angle is 'nan'"),
        ("duration\tflip_angle\n1\n", "flip_angle is ''"),
        ("duration\tflip_angle\n#N/A\t1\n", "duration is '#N/A'"),
        ("duration (ms)\tflip_angle\n1\t2\n", "no column duration"),
        ("tau\tangle\n1\t2\n", "header row must name duration, flip_angle"),
        ("duration,flip_angle\n0,5,10\n", "line 2 has 3 cells"),
        ("1\t0.5\t10\n", "line 1 has 3 cells"),
        ("duration\tflip_angle\tduration\n1\t2\t3\n", "columns.*'duration'"),
        ("duration\tflip_angle\n", "no rows"),
        ("\n\n", "empty"),
        (
            "duration\tflip_angle\tnote\n1\t2\t\u041a\u043e\u0440\u0430\n".encode("cp1251"),
            "line 2 .*UTF-8",
        ),
        (b"PK\x03\x04sheet", "not plain text"),
    ],
)
def test_doubtful_tables_are_refused(saved, text, words):
    with pytest.raises(InputError, match=words):
        read_numbers(saved(text), COLUMNS)


def test_a_numbered_column_is_not_taken_for_decimal_commas(saved):
    with pytest.raises(InputError, match="2 cells"):
        read_numbers(saved("1,30\n2,35\n3,40\n"), ["angle"])


@pytest.mark.parametrize("text", ["index\tname\n1\tLeft pole, upper\n2\tV1\n", "1 Left pole, upper\n2 V1\n"])
def test_names_keep_their_spaces_and_commas(saved, text):
    assert read_table(saved(text), ["index", "name"]) == {
        "index": ["1", "2"],
        "name": ["Left pole, upper", "V1"],
    }


def test_an_empty_cell_does_not_shift_a_column(saved):
    with pytest.raises(InputError, match="line 3"):
        read_numbers(saved('angle\n5\n""\n7\n'), ["angle"])


def test_a_quoted_line_break_stays_in_its_cell(saved):
    table = read_table(saved('index,name\n1,"Left\npole"\n2,V1\n'), ["index", "name"])
    assert table == {"index": ["1", "2"], "name": ["Left pole", "V1"]}


def test_written_formulas_stay_text(tmp_path):
    path = write_table(tmp_path / "out.tsv", {"name": ["=1+1", "a\tb"], "value": [-1.5, float("nan")]})
    assert read_table(path) == {"name": ["'=1+1", "a b"], "value": ["-1.5", "n/a"]}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{\n"a": 1,\n}', "line [23] is not valid JSON"),
        ("[1]", "JSON object"),
        ("", "empty"),
        ('{"a": 1, "a": 2}', "'a' is given twice"),
        pytest.param("[" * 200_000, "nested", id="deep"),
        ("/annex/objects/MD5E-s1--0.json", "datalad get"),
    ],
)
def test_bad_json(saved, text, words):
    with pytest.raises(InputError, match=words):
        read_json(saved(text))


def test_a_huge_sidecar_is_refused_unread(tmp_path):
    with open(tmp_path / "asl.json", "wb") as file:
        file.truncate(100 * MAX_TEXT_BYTES)
    with pytest.raises(InputError, match="limit of 16 MB"):
        read_json(tmp_path / "asl.json")
