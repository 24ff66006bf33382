import numpy as np
import pytest

import fecstream
from fecstream import Code, Pipeline, PipelineError
from fecstream.matrix_files import MAX_FILE
from fecstream_codecs import tables
from fecstream_codecs.algebra import matrices, matrix_text
from fecstream_codecs.engine import StreamEncoder
from support import cli, random_bytes, shared

INLINE = "linear(g=10110;01101)"
ALIST = "5 2\n2 3\n1 1 2 1 1\n3 3\n1 0\n2 0\n1 2\n1 0\n2 0\n1 3 4\n2 3 5\n"


@pytest.mark.parametrize(
    "text",
    [
        "1 0 1 1 0\n0 1 1 0 1",
        "10110\n\n01101\n\n",
        "1,0,1,1,0\n0,1,1,0,1\n,,,,\n",
        "1;0;1;1;0\n0;1;1;0;1;\n",
        '"1"\t"0"\t"1"\t"1"\t"0"\n0\t1\t1\t0\t1\n',
        "Generator of the (5,2) code [lecture 6]\n1 0 1 1 0\n0 1 1 0 1 # second\n",
        "c0,c1,c2,c3,c4\n1,0,1,1,0\n0,1,1,0,1\n",
        "G = [1 0 1 1 0; 0 1 1 0 1];",
        "1 0 1 1 0; 0 1 1 0 1",
        ">> G\n\nG =\n\n     1     0     1     1     0\n     0     1     1     0     1\n",
        "G =\n  Columns 1 through 4\n\n 1 0 1 1\n 0 1 1 0\n\n  Column 5\n\n 0\n 1\n",
        "array([[1, 0, 1,\n        1, 0],\n       [0, 1, 1, 0, 1]], dtype=uint8)",
        "[[1. 0. 1. 1. 0.]\n [0. 1. 1. 0. 1.]]",
        "1.000e+00 0.000e+00 1.000e+00 1.000e+00 0.000e+00\n0.0 1.0 1.0 0.0 1.0\n",
        ",0,1,2,3,4\n0,1,0,1,1,0\n1,0,1,1,0,1\n",
        "0,1,2,3,4\n1,0,1,1,0\n0,1,1,0,1\n",
        "\ta\tb\tc\td\te\nr1\t1.0\t0.0\t1.0\t1.0\t0.0\nr2\t0.0\t1.0\t1.0\t0.0\t1.0\n",
        "My code\n   0  1  2  3  4\n0  1  0  1  1  0\n1  0  1  1  0  1\n",
        "row;0;1;2;3;4\n0;True;False;True;True;False\n1;False;True;True;False;True\n",
        '"","V1","V2","V3","V4","V5"\n"1",1,0,1,1,0\n"2",0,1,1,0,1\n',
        "5 2 1\n\n0 -1 0 0 -1\n-1 0 0 -1 0\n\n1 1 1 1 1\n",
        "1,0\t0,0\t1,0\t1,0\t0,0\n0,0\t1,0\t1,0\t0,0\t1,0\n",
        "Rows 1,2,3\n1,0;0,0;1,0;1,0;0,0\n0;1,0;1,0;0,0;1,00E+00\n",
        "1,0 0,0 1,0 1,0 0,0\n0,0 1,0 1,0 0,0 1,0\n",
        '"1,0","0,0","1,0","1,0","0,0"\n"0,0","1,0","1,0","0,0","1,0"\n',
        ";0;1;2;3;4\n0;1,0;0,0;1,0;1,0;0,0\n1;0,0;1,0;1,0;0,0;1,0\n",
        "1,0 | 1,1,0\n0,1 | 1,0,1\n",
        "1,0,1,1,0;0,1,1,0,1;",
        "10110;01101;",
        "1 0 1 1 0;\n0 1 1 0 1;\n",
        "a,b,c,d,e,\n1,0,1,1,0,\n0,1,1,0,1,\n",
        "1\t\t0\t\t1\t\t1\t\t0\n0\t\t1\t\t1\t\t0\t\t1\n",
        "1E+00 0E-01 1E+00 1E+00 0E-01\n0 1 1 0 1\n",
        "[[True, False, True, True, False], [False, True, True, False, True]]",
        ALIST,
        f"An alist\n{ALIST.replace(' 0', '')}",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_files_as_people_save_them(tmp_path, text, encoding):
    path = tmp_path / "My Matrix (v2).TXT"
    path.write_bytes(text.replace("\n", "\r\n" if "16" in encoding else "\n").encode(encoding))
    assert str(Pipeline(f'LINEAR( G = "{path}" )')) == INLINE


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows"),
        ("#DIV/0!,0,1,1,0\n0,1,1,0,1\n", "line 1: '#DIV/0!'"),
        ("about 1,0,1,1,0\n0,1,1,0,1\n", "line 1: 'about'"),
        ("1,,1,1,0\n0,,1,0,1\n", "line 1: an entry is empty"),
        ("1\t\t1\t1\t0\n0\t\t1\t0\t1\n", "line 1: an entry is empty"),
        ('"1","","1","0"\n"0","","1","1"\n', "line 1: an entry is empty"),
        ("1,0,0,0,1,1,\n0,1,0,0,1,0,\n", "line 1: the last column is blank.*comma"),
        ("1\t0\t1\t\n0\t1\t1\t\n", "line 1: the last column is blank.*tab"),
        ("a;b;c;d\n1;0;1;\n0;1;1;\n", "line 2: the last column is blank.*semicolon"),
        ("0,1,2,3\n1,0,1,\n0,1,1,\n", "line 2: the last column is blank"),
        ("My code,,,\n1,0,1,\n0,1,1,\n", "line 2: the last column is blank"),
        (",0,1,1\n,1,1,0\n", "line 1: the first column is blank"),
        ("1,0\t0,1\t1,0\n0,0\t1,0\t1,0\n", "line 1: '0.1' is not 0 or 1"),
        ("1,0;0,0;1,0\n0,0;0,5;1,0\n", "line 2: '0.5' is not 0 or 1"),
        ("1 0 1 1 0\n0 1 2 0 1\n", "line 2: '2' is not 0 or 1"),
        ("1 0 1 l 0\n0 1 1 0 1\n", "line 1: 'l' is not 0 or 1"),
        ("1 0 1 1 0\n0 1 1 0\n", "row 2 has 4 entries"),
        ("[[1 0 ... 1 0]\n [0 1 ... 0 1]]", "line 1: '...'"),
        ("[[1 0 1]\n [0 1", "brackets"),
        (",0,1,2\n0,1,0,\n1,0,1,\n2,1,1,\n", "line 1: a column has a label"),
        ("4 2 3\n0 -1 2 1\n", "2 by 4 blocks"),
        ("4 1 3\n0 -1 x 1\n", "line 2: a .qc entry"),
        ("4 1 3\n0 -1 2 1\n0 1 1 1", "line 3: punctured"),
        ("4 1 99999\n0 -1 2 1\n", "at most 65,536"),
        (ALIST[:-6], "do not match their weights"),
        (ALIST.replace("2 3 5", "2 3 4"), "different matrices"),
    ],
)
def test_a_bad_file_names_the_cause(tmp_path, text, cause):
    (tmp_path / "m").write_text(text)
    with pytest.raises(PipelineError, match=cause):
        Pipeline(f"linear(h={tmp_path}/m)")


@pytest.mark.parametrize(
    "layout",
    ["|0 1\n|", "|0 1 |", "|01|", "|0;1;|", "|0 1;|", "[|[0,1],|]", "[|0 1 |]", "|True False\n|"],
)
def test_a_file_with_too_many_rows_or_columns_is_refused_unread(tmp_path, monkeypatch, layout):
    start, part, end = layout.split("|")
    (tmp_path / "m").write_text(start + part * ((MAX_FILE - 2) // len(part)) + end)
    read, fields = [], matrix_text._fields
    monkeypatch.setattr(matrix_text, "_fields", lambda line: read.append(line) or fields(line))
    with pytest.raises(PipelineError, match="from 1 to 65,536 rows and columns"):
        Pipeline(f"linear(h={tmp_path}/m)")
    assert read == []


@pytest.mark.parametrize("between", [" ", ";", "", "\n"])
def test_the_most_rows_or_columns_are_read(between):
    matrix = matrix_text.parse(between.join("1" * matrices.MAX_SIDE))
    assert sorted((matrix.rows, matrix.columns)) == [1, matrices.MAX_SIDE]


@pytest.mark.parametrize("dtype", [bool, "u1", ">i8", "f4"])
def test_numpy_files(tmp_path, dtype):
    path = tmp_path / "g.npy"
    np.save(path, np.array([[1, 0, 1, 1, 0], [0, 1, 1, 0, 1]], dtype, order="F"))
    assert str(Pipeline(f"linear(g={path})")) == INLINE
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(PipelineError, match=r"g\.npy"):
        Pipeline(f"linear(g={path})")


def test_a_qc_file_gives_the_wifi_matrix():
    base = [row[2:] for row in tables.rows("ldpc-wifi.txt") if row[:2] == ["648", "324"]]
    text = "24 12 27\n\n" + "\n".join(map(" ".join, base))
    assert (matrix_text.parse(text).dense() == Code("ldpc(wifi,648,324)").parity_check_matrix).all()


def test_an_index_without_a_header():
    assert str(matrix_text.parse("0,1,0,1\n1,0,1,1\n2,1,1,0\n")) == "101;011;110"


def test_published_alists():
    for name, shape in ("mackay-1008-504", (504, 1008)), ("wimax-576-288", (288, 576)):
        path = shared(f"vectors/{name}.alist")
        checks = matrix_text.parse(path.read_text()).dense()
        code = Code(f"linear(h={path},decoder=detect)")
        word = code.encode(np.random.default_rng(0).integers(0, 2, code.k))
        assert (checks.shape, word.any(), (checks @ word % 2).any()) == (shape, True, False)


@pytest.mark.parametrize("density", [0, 0.001, 0.5])
def test_large_matrices_are_packed_without_loss(density):
    dense = np.random.default_rng(0).random((300, 701)) < density
    assert (matrices.read(str(matrices.Matrix.of(dense))).dense() == dense).all()


def test_the_matrix_travels_and_its_path_does_not(tmp_path, server):
    path, data = tmp_path / "g.txt", random_bytes(500)
    path.write_text("10110\n01101\n")
    with pytest.raises(PipelineError, match="opens no files"):
        StreamEncoder(f"linear(g={path})")  # What the server runs.
    blob = cli(
        "encode", "-p", "linear(g=g.txt)", "--server", server.address, input=data, cwd=tmp_path
    ).stdout
    path.unlink()
    assert blob == fecstream.encode(data, INLINE)
    assert fecstream.decode(blob) == data


@pytest.mark.parametrize(
    "misuse",
    [
        lambda code: code.encode([1, 0, 1]),
        lambda code: code.encode([1, 0, 2, 0]),
        lambda code: code.decode([0.5] * 7),
        lambda code: code.decode([0] * 7, erasures=[2, 5]),
        lambda code: Code("hamming(7,4) | interleave(2)"),
    ],
)
def test_code_objects_refuse_what_is_not_a_word(misuse):
    with pytest.raises(ValueError, match=r"symbols|one block code"):
        misuse(Code("hamming(7,4)"))
