"""Write a table as each kind of software does."""

import gzip
import warnings
import zipfile

import pandas as pd
import pyreadstat
import rdata


def spelt(frame, decimal=".", thousands=""):
    """Every number as text, with these marks."""
    marks = str.maketrans({".": decimal, ",": thousands})
    numeric = frame.select_dtypes("number")
    return frame.assign(
        **{name: numeric[name].map(lambda v: f"{v:,}".translate(marks)) for name in numeric}
    )


def coded(frame, *names, reverse=False):
    """These columns as the codes 1, 2 and so on, and the codes' labels."""
    labels = {name: dict(enumerate(sorted(set(frame[name]), reverse=reverse), 1)) for name in names}
    codes = {name: frame[name].map({v: k for k, v in own.items()}) for name, own in labels.items()}
    return frame.assign(**codes), labels


def write(frame, path, labels=None, **options):
    """In the format that the name says."""
    match path.suffix.lower():
        case ".csv" | ".tsv" | ".txt":
            frame.to_csv(path, **{"index": False} | options)
        case ".dta":
            frame.to_stata(path, write_index=False, value_labels=labels, **options)
        case ".sav" | ".zsav":
            packed = path.suffix == ".zsav"
            pyreadstat.write_sav(
                frame, path, variable_value_labels=labels, compress=packed, **options
            )
        case ".por":
            pyreadstat.write_por(frame, path, **options)
        case ".xpt":
            pyreadstat.write_xport(frame, path, **options)
        case ".xlsx":
            sheets = options.pop("sheets", {}) | {"Data": frame}
            with pd.ExcelWriter(path, engine="xlsxwriter") as book:
                for title, table in sheets.items():
                    table.to_excel(book, sheet_name=title, **{"index": False} | options)
        case ".rds" | ".rdata":
            plain = frame.astype(dict.fromkeys(frame.select_dtypes("str"), object))
            with warnings.catch_warnings(action="ignore"):
                if path.suffix == ".rds":
                    rdata.write_rds(path, plain)
                else:
                    rdata.write_rda(path, {"data": plain} | options)
        case ".parquet":
            frame.to_parquet(path)
        case ".feather":
            frame.to_feather(path)
        case ".gz" | ".zip":
            inner = write(frame, path.with_suffix(""), labels, **options)
            if path.suffix == ".gz":
                path.write_bytes(gzip.compress(inner.read_bytes()))
            else:
                with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                    archive.write(inner, inner.name)
            inner.unlink()
    return path
