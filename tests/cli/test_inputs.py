import io
import json

import numpy as np
import pytest

LENGTHS = [4096, 512, 77]


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def read(dcp, tmp_path, content, *flags):
    """The lengths that the command finds, batch by batch."""
    (tmp_path / "input").write_bytes(content.encode() if isinstance(content, str) else content)
    dcp("plan", "input", "--placement", "placement", *flags)
    lines = (tmp_path / "placement").read_text().splitlines()
    return [[end for _, _, end, _ in json.loads(line)["tokens"]] for line in lines]


FORMS = {
    "plain": "4096\n512\n77\n",
    "no last line end": "4096\n512\n77",
    "windows": "\ufeff4096\r\n512\r\n\r\n77\r\n",
    "old mac": "4096\r512\r77\r",
    "comments": "# lengths, in tokens\n4096 # the longest\n\n  512\n// short\n77\n",
    "reals": '4096.0\n"512"\n7.700000000000000000e+01\n',
    "csv": 'id,text,Seq Len\n1,"a, ""b""\nc",4096\n#2,x,512\n3,5" disk,77\n',
    "title": "Token counts of 2024, by document\n\nname;num_tokens\na;4096\nb;512,0\nc;77\n;\n",
    "total": "name,length\na,4096\nb,512\nc,77\nTotal,4685\n",
    "excel hint": "sep=;\nlength;name\n4096;a\n512;b\n77;c\n",
    "tsv": "name\tlength\na, b\t4096\nc\t512\nd\t77\n",
    "latin-1": "name;length\ncafé;4096\nÿ;512\nÜ;77\n".encode("latin-1"),
    "long utf-8": "text,length\n" + "".join(f"{'⬊😀' * 3001},{n}\r\n" for n in LENGTHS),
    "text that was never quoted": 'text\tlength\n"Hi" she said\t4096\nb\t512\nc\t77\n',
    "excel formulas": 'length\n="4096"\n="512"\n\'77\n',
    "empty text between spaces": 'name length id\n"" 4096 1\n"a b"  512 2\nc 77 3\n',
    "spaces": "id length\n1 4096\n2  512\n3   77\n",
    "pandas series": ",0\n0,4096\n1,512\n2,77\n",
    "numpy header": "# id,length\n1,4096\n2,512\n3,77\n",
    "one unnamed column": "size\n4096,\n512,\n77,\n",
    "json": "[4096,\n 512.0, 77]",
    "numpy print": "[4096  512   77]\n",
    "json records": '[{"length": 4096}, {"length": "512"}, {"length": 77, "text": "}"}]',
    "json lines": '{"length": 4096}\n\n{"num_tokens": 512}\n' + json.dumps({"input_ids": [1] * 77}),
    "batch": '{\n "sequences": [{"length": 4096}, {"length": 512, "mask": "full"}, 77]\n}',
    "npy": npy(np.array(LENGTHS)),
    "npy column": npy(np.array(LENGTHS, ">f4")[:, None]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_lengths(dcp, tmp_path, form):
    assert read(dcp, tmp_path, FORMS[form]) == [LENGTHS]


@pytest.mark.parametrize(
    ("content", "column"),
    [("a,b\n1,4096\n2,512\n3,77\n", "b"), ("1,4096\n2,512\n3,77\n", 2), ('{"n":4096}{"n":512}{"n":77}', "n")],
)
def test_a_column_can_be_chosen(dcp, tmp_path, content, column):
    assert read(dcp, tmp_path, content, "--column", column) == [LENGTHS]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("512\n1,024\n", "input:2: '1,024' is ambiguous"),
        *(
            (text.encode(code), "save it as UTF-8")
            for text in ("512\n", "length\r\n512\r\n", "\ufeff[512]", '\ufeff{"length": 512}')
            for code in ("utf-16-le", "utf-16-be", "utf-32")
        ),
        ("1,024\n512\n", "input:1: '1,024' is ambiguous"),
        ('length,id\n"1,024",1\n', "input:2: '1,024' is ambiguous"),
        ("id;length\n1;1.000\n", "input:2: '1.000' is ambiguous"),
        ("id,length\n1,1,024\n", "input:2: it has 3 fields"),
        ("length,num_tokens\n1,2\n", "input:1: both 'length' and 'num_tokens'"),
        ("a,b\n1,2\n", "input:1: no column has a usual name"),
        ('"ID"\n1\n2\n', "input:1: no column has a usual name"),
        ("id,length\n1,\n", "input:2: the length is missing"),
        ("id,length\n1,4\n2,6\nMean,5\n", "input:4: this row says 'mean'"),
        ("5\n-3\n", "input:2: the length -3 is negative"),
        ("5\n2.5\n", "input:2: the length 2.5 is not a whole number"),
        ("12x\n5\n", "input:1: '12x' is not a length"),
        ("5\nnan\n", "input:2: 'nan' is not a length"),
        ("5\n\x1b[2J\n", "input:2: '?[2J' is not a length"),
        ("", "it has no lengths"),
        ("[1, 2", "input:1: the file ends inside the list"),
        ("[1,024]", "separators"),
        ('{"lenght": 3}', "did you mean 'length'"),
        ('{"length": 3, "length": 4}', 'the key "length" comes twice'),
        ('{"length": NaN}', 'input:1: not valid JSON in "length"'),
        ('{"a": 1 "attention_mask": [0], "input_ids": [7]}', "input:1: not valid JSON"),
        ('{"length": 3,\n}', "input:2: not valid JSON"),
        ('{"length": 3, "text": "cut of', "input:1: not valid JSON: a quote is never closed"),
        ('{"input_ids": [7, 7], "attention_mask": [1]}', '"attention_mask" has 1 values for 2 tokens'),
        ('{"input_ids": [7, 7], "seq_lengths": [1, 2]}', '"seq_lengths" does not add up to the record\'s 2 tokens'),
        ('{"input_ids": [7, 7], "length": 3}', "choose with --column"),
        ('{"text": "hello", "id": 1}', "the record has 'text', 'id'"),
        ('{"sequences": []}\n{"length": 3}', "input:2: the file mixes"),
        ('\n{"sequences": [{"length": 5, "msk": "full"}]}', "input:2: sequence 0: unknown key 'msk'"),
        ('{"sequences": [3, {"length": 5, "slices": [[0, 6, 0, 5, null, 0]]}]}', "input:1: sequence 1, slice 0"),
        ('{"sequences": [{"length": 5, "slices": [[0, 5]]}]}', "sequence 0, slice 0: expected"),
        ('{"sequences": [{"length": 5}]\n{"sequences": []}', "input:1: not valid JSON"),
        (npy(np.ones((3, 2))), "one row or column"),
        (npy(np.arange(9))[:-5], "it ends after 8 of its 9 values"),
        (npy(np.array(["a"])), "not a plain number"),
        (b"\x1f\x8b\x08\x00", "gzip"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(dcp, tmp_path, content, message):
    (tmp_path / "input").write_bytes(content.encode() if isinstance(content, str) else content)
    assert message in dcp.refuses("plan", "input")


@pytest.mark.parametrize(
    "field",
    [
        rb'"score": NaN, "low": -Infinity, "high": 1e999',
        rb'"id": 123456789012345678901234567890',
        rb'"text": "\ud83d and \udc00 and \u0000", "\ud800": 1',
        b'"text": "caf\xe9 \t"',
        rb'"a": 1, "a": {"length": [NaN, "]}\\"], "b": 1, "b": 2}',
        b'"deep": ' + b"[" * 3000 + b"]" * 3000,
    ],
    ids=["not finite", "huge", "surrogates", "not utf-8", "repeated", "deep"],
)
def test_fields_that_are_not_read_can_hold_anything(dcp, tmp_path, field):
    content = b'{%s, "length": 4096}\n{"length": 512, %s}\n' % (field, field)
    assert read(dcp, tmp_path, content) == [[4096, 512]]


@pytest.mark.parametrize(
    ("beside", "lengths"),
    [
        ({"attention_mask": [1, 1, 1, 1, 0, 0]}, [4]),
        ({"attention_mask": [False, False, False, True, True, True]}, [3]),
        ({"attention_mask": [0.0, 1.0, 1.0, 0.0, 1.0, 0.0]}, [3]),
        ({"attention_mask": None}, [6]),
        ({"attention_mask": ["1", "1", "0", "0", "0", "0"]}, [2]),
        ({"attention_mask": [1, 1, 0, 0, 0, 0], "length": 6}, [2]),
        ({"attention_mask": [1, 1, 0, 0, 0, 0], "length": 2}, [2]),
        ({"attention_mask": [1, 1, 2, 2, 2, 0]}, [2, 3]),
        ({"position_ids": [0, 1, 0, 0, 1, 2]}, [2, 1, 3]),
        ({"position_ids": [0, 1, 0, 1, 0, 0], "attention_mask": [1, 1, 1, 1, 0, 0]}, [2, 2]),
        ({"seq_lengths": [4, 2]}, [4, 2]),
        ({"seq_lengths": [3, 2], "attention_mask": [1, 1, 1, 1, 1, 0]}, [3, 2]),
        ({"cu_seqlens": [0, 1, 6], "attention_mask": [1, 1, 1, 1, 0, 0]}, [1, 3]),
    ],
)
def test_padding_is_not_counted_and_packed_rows_are_split(dcp, tmp_path, beside, lengths):
    content = json.dumps({**beside, "input_ids": [7] * 6}) + '\n{"length": 9}'
    assert read(dcp, tmp_path, content) == [[*lengths, 9]]


@pytest.mark.parametrize("mask", [[None, 1], [[1, 0]], "10"])
def test_a_mask_that_cannot_be_used_is_not_ignored_in_silence(dcp, tmp_path, mask):
    (tmp_path / "input").write_text(json.dumps({"input_ids": [7, 7], "attention_mask": mask}))
    assert '"attention_mask" is not a flat list of numbers' in dcp("plan", "input").stderr


def test_a_chosen_list_of_tokens_has_its_own_mask(dcp, tmp_path):
    record = {"chosen_input_ids": [7] * 3, "chosen_attention_mask": [1, 1, 0], "attention_mask": [1]}
    assert read(dcp, tmp_path, json.dumps(record), "--column", "chosen_input_ids") == [[2]]


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("id,size,text\n1,2,a\n", "sise", "there is no column 'sise'; the columns are 'id', 'size', 'text'"),
        ("A title, 2024\nname;size;kind\na;2;b\n", "n", "the columns are 'name', 'size', 'kind'"),
        ("name\tsize\n" + "a\t2\n" * 50, "n", "the columns are 'name', 'size'"),
        ("# id size\n1 2\n", "n", "the columns are 'id', 'size'"),
        ("id,size\n1,2\n", 5, "'id', 'size'"),
        ("1,2\n", 5, "column 5 is missing or holds no lengths"),
        ("1\n2\n", "n", "the file has no header"),
        ('{"size": 2, "text": NaN}', "n", "the record has 'size', 'text'"),
        (",".join(f"column{i}" for i in range(200)), "n", "'column9', "),
    ],
)
def test_a_wrong_column_lists_the_columns(dcp, tmp_path, content, column, message):
    (tmp_path / "input").write_text(content)
    assert message in dcp.refuses("plan", "input", "--column", column)


def test_lengths_are_scaled_capped_and_packed_in_order(dcp, tmp_path):
    text = "30\n20\n500\n1\n40\n10\n"
    assert read(dcp, tmp_path, text, "--batch-tokens", 50) == [[30, 20], [50], [1, 40], [10]]
    assert read(dcp, tmp_path, text, "--batch-tokens", 50, "--batches", 2) == [[30, 20], [50]]
    assert read(dcp, tmp_path, text, "--length-scale", 0.5, "--max-length", 15) == [[15, 10, 15, 1, 15, 5]]
    assert "cut 1 of 6 lengths to 50" in dcp("plan", "input", "--batch-tokens", 50).stderr


def test_a_batch_file_is_taken_as_it_is(dcp):
    sequences = [
        {"length": 9},
        {"length": 70, "mask": "window:size=8"},
        {"length": 5, "slices": [[0, 5, 0, 5, None, 0]]},
    ]
    text = json.dumps({"sequences": sequences}).encode()
    (result,) = dcp.json("plan", "-", "--batch-tokens", 10, "--mask", "full", "--heads", 1, input=text)
    assert (result["tokens"], result["pairs"]) == (84, 81 + (70 * 8 - 28) + 15)


def test_a_garbled_order_of_values_is_refused(dcp, tmp_path):
    (tmp_path / "input").write_bytes(npy(np.arange(9)).replace(b"False", b"Flase"))
    assert "fortran_order must be" in dcp.refuses("plan", "input")
