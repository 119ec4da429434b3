"""Text as people save it gives the same histories as a clean file."""

import bz2
import gzip
import io
import lzma
import re
import sys
import unicodedata
import zipfile

import pandas as pd
import pytest

import msmjax as msm
from msmjax._data.files.load import load
from msmjax._data.options import ReadingOptions
from tests.data.samples import LAYOUTS, TEXTS, assert_is_the_study, frame_of, read_text

pytestmark = pytest.mark.parametrize("layout", LAYOUTS)


def lines(text, change):
    return "".join(change(at, line) + "\n" for at, line in enumerate(text.splitlines()))


def header(text, change):
    return lines(text, lambda at, line: line if at else change(line))


def quoted(text):
    return lines(text, lambda _, line: '"' + line.replace(",", '","') + '"')


def european(text):
    return text.replace(",", ";").replace(".", ",")


def thousands(text, mark):
    return re.sub(r"\b([0-9])([0-9]{3})\b", rf"\1{mark}\2", text)


def flags_as(text, yes, no):
    names = text.partition("\n")[0].split(",")
    is_flag = [bool(re.search("event|status", name)) for name in names]

    def change(_, line):
        pairs = zip(line.split(","), is_flag, strict=True)
        return ",".join({"1": yes, "0": no}.get(x, x) if flag else x for x, flag in pairs)

    return lines(text, change)


def zipped(data):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("trial.csv", data)
    return packed.getvalue()


FORMS = {
    "plain": lambda text: text,
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "aligned with spaces": lambda text: lines(text, lambda _, x: "  " + x.replace(",", "   ")),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": european,
    "quoted decimal commas": lambda text: quoted(text).replace(".", ","),
    "points for thousands": lambda text: thousands(european(text), "."),
    "commas for thousands": lambda text: thousands(quoted(text), ","),
    "spaces for thousands": lambda text: thousands(european(text), "\u202f"),
    "separator line": lambda text: "sep=;\n" + european(text),
    "quotes": quoted,
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zip": zipped,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "mixed line ends": lambda text: text.replace("\n", "\r", 1).replace("\n", "\r\n", 2),
    "no last line end": str.rstrip,
    "Ctrl-Z": lambda text: text + "\x1a",
    "titles": lambda text: 'Trial 12, "final\nExported 3 May\n\n' + text,
    "padded titles": lambda text: "Trial 12,,,,,,\n,,,,,,\n" + text,
    "empty lines": lambda text: "\n" + text.replace("\n", "\n\n") + "  \n",
    "empty rows": lambda text: text.replace("\n", "\n,,,,,,\n"),
    "empty columns": lambda text: lines(text, lambda _, x: "," + x.replace(",", ",,", 1) + ",,"),
    "write.csv's row numbers": lambda text: lines(text, lambda at, x: f'"{at or ""}",{x}'),
    "write.table's row numbers": lambda text: lines(
        text.replace(",", " "), lambda at, x: f'"{at}" {x}' if at else x
    ),
    "pandas' index": lambda text: lines(text, lambda at, x: f"{at - 1 if at else ''},{x}"),
    "upper-case header": lambda text: header(text, str.upper),
    "stray spaces": lambda text: text.replace(",", " , "),
    "no-break spaces": lambda text: text.replace(",", "\xa0,"),
    **{
        f"{word!r} for NA": lambda text, word=word: text.replace("NA", word)
        for word in ("", " ", "N/A", "#N/A", "NaN", "NULL", ".", "-", "<NA>", "na")
    },
    **{
        f"flags as {yes}": lambda text, yes=yes, no=no: flags_as(text, yes, no)
        for yes, no in [("TRUE", "FALSE"), ("T", "F"), ("yes", "No"), ("Y", "N"), ("1.0", "0.0")]
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_form_changes_nothing(layout, form, tmp_path):
    content = FORMS[form](TEXTS[layout])
    path = tmp_path / "trial é 1.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    assert_is_the_study(msm.read(path))


def test_frame(layout):
    frame = frame_of(layout)
    assert_is_the_study(msm.read(frame))
    assert_is_the_study(msm.read(frame.convert_dtypes()))
    assert_is_the_study(msm.read(frame.set_index("id")))
    assert frame.equals(frame_of(layout))


def test_standard_input_and_open_files(layout, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TEXTS[layout].encode("utf-16"))))
    assert_is_the_study(msm.read("-"))
    assert_is_the_study(msm.read(io.StringIO(TEXTS[layout])))


def test_a_code_page_is_assumed_with_a_warning_or_named(layout):
    with pytest.warns(msm.DataWarning, match="Western European.*--encoding"):
        assert_is_the_study(read_text(TEXTS[layout].encode("cp1252")))
    for page in ("cp1250", "mac-roman", "cp850"):
        assert_is_the_study(read_text(TEXTS[layout].encode(page), encoding=page))


def test_mixed_encodings_are_refused(layout):
    with pytest.raises(msm.DataError, match=r"mixes UTF-8.*line \d"):
        read_text(TEXTS[layout].encode().replace("ô".encode(), b"\xf4"))


def test_a_mark_that_could_separate_thousands_is_asked_for(layout):
    text = thousands(re.sub(r"\.[0-9]+", "", TEXTS[layout]).replace(",", ";"), ",")
    with pytest.raises(msm.DataError, match=r"1,521|3,087.*--decimal"):
        read_text(text)
    assert read_text(text, decimal=".").records.exit.max() == 3087


def test_a_note_below_the_table_is_refused_by_its_line(layout):
    line = TEXTS[layout].count("\n") + 1
    with pytest.raises(msm.DataError, match=f"line {line} has 1.*notes below"):
        read_text(TEXTS[layout] + "Source: registry\n")


def test_subjects_above_the_header_are_not_taken_for_titles(layout, tmp_path):
    names, first, *rest = TEXTS[layout].splitlines()
    rows = [first, names, *rest, first.replace("007", "008")]
    with pytest.raises(msm.DataError, match=r"Line 1 looks like data.*line 2"):
        read_text("\n".join(rows))
    sheet = pd.DataFrame([row.split(",") for row in rows])
    sheet.to_excel(tmp_path / "trial.xlsx", header=False, index=False)
    with pytest.raises(msm.DataError, match=r"Row 1 looks like data.*row 2"):
        msm.read(tmp_path / "trial.xlsx")


def test_a_separator_inside_a_cell_is_refused_by_its_line(layout):
    with pytest.raises(msm.DataError, match="line 2 has 8"):
        read_text(TEXTS[layout].replace("968.5", "968,5", 1))


def test_errors_count_the_lines_of_the_file(layout):
    text = "Title\n\n" + TEXTS[layout].replace("\n", "\n\n", 1).replace("968.5", "soon", 1)
    with pytest.raises(msm.DataError, match=r"not a number in line 5 \(subject 007\): 'soon'"):
        read_text(text)


@pytest.mark.parametrize(
    ("written", "ids"),
    [
        (["1", "2", "3", "4"], [1, 2, 3, 4]),
        (["1.0", "2", "3.0", "4.0"], [1, 2, 3, 4]),
        (["1", "01", "001", "+1"], None),
        (["1.1", "1.10", "2", "3"], None),
        (["1" * 25 + last for last in "1234"], None),
    ],
)
def test_ids_that_look_like_numbers_stay_apart(layout, written, ids):
    renamed = dict(zip(["007", "7", "A12", "1e3"], written, strict=True))
    text = re.sub(r"(?m)^(007|7|A12|1e3)", lambda found: renamed[found[1]], TEXTS[layout])
    assert read_text(text).ids.tolist() == (ids or written)


def test_the_header_is_the_first_line_without_a_hash(layout):
    text = TEXTS[layout].replace(",", "\t")
    names = text.partition("\n")[0].split("\t")
    described = (["Patient", *names[1:]], ["NUMBER"] * len(names), ["1"] * len(names))
    comments = "".join("#" + "\t".join(cells) + "\n" for cells in described)
    assert_is_the_study(read_text(comments + text))
    unknown = header(text, lambda line: line.replace("\t", "\tMY_"))
    assert load(io.StringIO(comments + unknown), ReadingOptions()).names[-1] == "MY_age"


def test_a_header_that_starts_with_a_hash_is_still_the_header(layout):
    assert_is_the_study(read_text("# " + TEXTS[layout], columns={"id": "# id"}))


def test_a_byte_order_mark_outweighs_an_encoding(layout):
    with pytest.warns(msm.DataWarning, match="encoding=.*no effect.*UTF-8"):
        assert_is_the_study(read_text(TEXTS[layout].encode("utf-8-sig"), encoding="cp1252"))
    assert_is_the_study(read_text(TEXTS[layout].encode("utf-16"), encoding="utf-16-le"))
