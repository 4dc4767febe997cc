"""Tell what a file is from its first bytes, whatever its name says."""

import re
from dataclasses import dataclass

from sae_dist.errors import InputError
from sae_dist.inputs.files.source import FORMATS

SIGNATURE_BYTES = 4096


@dataclass(frozen=True)
class Content:
    name: str
    endings: tuple[str, ...] = ()  # that such a file may have. The first is the usual one
    advice: str = "Save the table as CSV or Parquet."
    packing: str = ""

    def refusal(self, file: str) -> InputError:
        advice = self.advice
        if self.endings and advice == Content.advice:
            advice = f"Give it the ending {self.endings[0]}."
        return InputError(f"Cannot read {file}: it seems to be {self.name}. {advice}")


def _packed(program: str, ending: str) -> Content:
    advice = f"End its name in {ending}, after the ending of the format within."
    return Content(f"packed with {program}", FORMATS["r"], advice, ending)


TEXT = Content(
    "plain text", (*FORMATS["csv"], *FORMATS["r"], ".por"), "If it is a table, end it in .csv."
)
WEB_PAGE = Content(
    "a web page",
    advice="A server may have sent it in place of the data: download that again. If it shows the "
    "table, open it in Excel and save it as .xlsx.",
)
_DECRYPT = "Save a copy without encryption."
_EXCEL = FORMATS["excel"]
_UNPACK = "Unpack it first."
_MARKUP = rb"(?i)(\xef\xbb\xbf)?\s*"
_SIGNATURES = {
    rb"PAR1(?![,;\t|])": Content("Parquet", FORMATS["parquet"]),
    rb"PARE.{0,64}[\x00-\x08]": Content("encrypted Parquet", advice=_DECRYPT),
    rb"ARROW1\0|FEA1[^ -~]|\xff{4}..\0\0": Content("Feather", FORMATS["feather"]),
    rb"<stata_dta>|[f-s][\x01\x02]\x01\0": Content("a Stata file", FORMATS["stata"]),
    rb"\$FL[23]": Content("an SPSS file", FORMATS["spss"]),
    rb"HEADER RECORD\*": Content("a SAS transport file", (".xpt",)),
    rb"\0{12}\xc2\xea\x81\x60": Content("a SAS file", (".sas7bdat",)),
    rb"RD[ABX][23]\n|X\n\0\0\0[\x02\x03]": Content("an R file", FORMATS["r"]),
    rb"PK\x03\x04.{26}(\[Content_Types|_rels/|xl/|docProps/)": Content(
        "an Excel workbook", (*_EXCEL, ".zip")
    ),
    rb"PK\x03\x04.{26}mimetype": Content("an OpenDocument file", (".ods", *_EXCEL, ".zip")),
    rb"PK\x03\x04": Content("a zip file", (".zip", ".dtas", *_EXCEL)),
    rb"\xd0\xcf\x11\xe0": Content("an Excel workbook", (".xls", *_EXCEL)),
    rb"\x1f\x8b": _packed("gzip", ".gz"),
    rb"BZh\d1AY&SY": _packed("bzip2", ".bz2"),
    rb"\xfd7zXZ": _packed("xz", ".xz"),
    rb"\x28\xb5\x2f\xfd": _packed("zstd", ".zst"),
    rb"\x04\x22\x4d\x18": Content("packed with lz4", advice=_UNPACK),
    rb"7z\xbc\xaf": Content("a 7-Zip archive", advice=_UNPACK),
    rb"Rar!\x1a": Content("a RAR archive", advice=_UNPACK),
    rb".{257}ustar[\0 ]": Content("a tar archive", advice=_UNPACK),
    rb"ORC[\0-\x08\x0b\x0e-\x1f\x80-\xff]|ORC\n.{0,9}\0": Content("ORC"),
    rb"Obj\x01": Content("Avro"),
    rb"SQLite format 3\0": Content("an SQLite database"),
    rb"\x89HDF|CDF[\x01\x02\x05]": Content("HDF5 or NetCDF"),
    rb"\x80[\x04\x05]\x95": Content("a Python pickle"),
    rb"%PDF": Content("a PDF"),
    rb"version https://git-lfs": Content(
        "a Git LFS pointer", advice="Fetch the file that it stands for, with `git lfs pull`."
    ),
    _MARKUP + rb"<(!doctype|!--|(html|head|body|meta|table|script)[\s>])": WEB_PAGE,
    _MARKUP + rb"<(\?xml|error>)": Content("XML", advice=WEB_PAGE.advice),
    _MARKUP + rb'(\[\s*)?\{\s*"[^"]*"\s*:': Content("JSON"),
}


def identify(start: bytes) -> Content | None:
    for signature, content in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return content
    is_wide = start.startswith((b"\xff\xfe", b"\xfe\xff"))
    is_text = is_wide or (b"\n" in start and not re.search(rb"[\0\x02-\x08]", start))
    return TEXT if is_text else None


def looks_like_table(start: bytes) -> bool:
    """Whether the first lines of a text have as many separators as each other."""
    lines = re.sub(rb'"[^"]*"|\0', b"", start).splitlines()
    lines = [line for line in lines[: max(2, len(lines) - 1)] if line.strip()][-5:]
    counts = [{line.count(separator) for line in lines} for separator in b",;\t|\x01"]
    return len(lines) > 1 and any(len(own) == 1 and own != {0} for own in counts)
