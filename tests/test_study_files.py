"""A study's CSV file as spreadsheets save it, and names that look like formulas or markup."""

import csv
import io

import numpy as np
import pytest

from lscg_jax import study

HEADER = "problem n m method start status success n_iter n_fun n_jac n_subproblem theta fun"
TEXT = (
    f"{HEADER.replace(' ', ';')}\n"
    "Poutré;2;2;ls+;0;CONVERGED;True;7;50000;3;4;-1.5e-09;0.25 -1234.5\n"
    "Poutré;2;2;sd;0;MAX_ITER;False;9;12;3;4;-0.125;1.5 nan\n"
)


def read(tmp_path, content, **options):
    path = tmp_path / "runs.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return study.Table.from_csv(path, **options)


def same(table, expected):
    for name, column in expected.items():
        np.testing.assert_array_equal(np.stack(table[name]), np.stack(column))


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace(";", ","),
        TEXT.replace(";", ", "),
        TEXT.replace(";", "\t").encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace(".", ",").replace("True", "WAHR").replace("False", "FALSCH"),
        TEXT.replace(".", ",").replace("50000", "50.000"),
        TEXT.replace("50000", "50,000").replace(";7;", ";7.0;").replace(";9;", ";9.000;"),
        TEXT.replace("n_iter", " N Iter ").replace("problem;n;", "Problem;N;"),
        TEXT.replace("fun\n", "fun\n;-;-;;;;;steps;calls;[1];-;-;\n"),
        TEXT + "Total;4;4;;0;;1;16;50012;6;8;-0.125;\n",
        'sep=;\nMy "study;;\n\n' + TEXT.replace("\n", ";;\r;;;\r"),
    ],
)
def test_ordinary_forms_give_the_same_table(tmp_path, content):
    table = read(tmp_path, content)
    assert table["problem"].tolist() == ["Poutré"] * 2 and table["n_fun"].tolist() == [50000, 12]
    assert table["theta"].tolist() == [-1.5e-9, -0.125] and table["fun"][0][1] == -1234.5
    same(table, read(tmp_path, TEXT))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace(";9;", ";9.5;"), "row 3: `n_iter` = '9.5' is no whole number"),
        (TEXT.replace(";9;", ";9.000;").replace("-0.125", "0"), "row 3: `n_iter`.*ambiguous"),
        ("title\n" + TEXT.replace("True", "maybe"), "row 3: `success`.*neither"),
        (TEXT.replace("-0.125", "#DIV/0!"), "row 3: `theta`.*no number"),
        (TEXT.replace("ls+", "#NAME?"), "row 2: `method`.*formula"),
        (TEXT.replace("MAX_ITER", ""), "row 3: `status`.*empty"),
        (TEXT.replace(" nan", ""), "row 3: `fun` has 1 values"),
        (TEXT.replace("0.25 ", "0.25;"), "row 2: it has 14 cells"),
        (TEXT.replace("theta", "t"), r"lacks the columns \['theta'\]"),
        (TEXT.replace("Poutré", "Балка").encode("cp1251"), "code page"),
        (TEXT.encode().replace(b"sd", b"\xe9"), "code page"),
        (b"PK\x03\x04", "save the table as CSV"),
    ],
)
def test_damage_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_code_page_can_be_given(tmp_path):
    content = TEXT.replace("Poutré", "Балка").encode("cp1251")
    assert read(tmp_path, content, encoding="cp1251")["problem"][0] == "Балка"


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", "'=a", "a|b", "$a_^$", "_a", " a;b, "])
def test_a_name_stays_text(tmp_path, name):
    table = study.Table({**read(tmp_path, TEXT), "method": ["ls+", name], "problem": [name] * 2})
    table.to_csv(tmp_path / "out.csv")
    same(study.Table.from_csv(tmp_path / "out.csv"), table)
    rows = list(csv.reader(io.StringIO((tmp_path / "out.csv").read_text(encoding="utf-8"))))
    assert not any(row[k].startswith(tuple("=+-@")) for row in rows for k in (0, 3))

    lines = study.summary(table).splitlines()
    assert lines[5].replace("\\|", "").count("|") == 7 and name in lines[5].replace("\\", "")
    figure = study.figures(table)["figure2"]
    figure.savefig(io.BytesIO(), dpi=20)
    assert figure.axes[0].get_legend().get_texts()[1].get_text() == name


def test_names_in_files_of_the_first_release_are_taken_as_they_are(tmp_path):
    assert read(tmp_path, TEXT.replace("sd", "'=a").replace("ls+", "=a")).methods == ["=a", "'=a"]
