"""Put a validation in an output folder, and into the report of the result that is there."""

import hashlib
import sys
from dataclasses import replace

from sae_dist.errors import InputError, Notes
from sae_dist.results.report import build_report
from sae_dist.results.stored import folder as stored
from sae_dist.results.stored.swap import state_of
from sae_dist.results.stored.validation import (
    ValidationRecord,
    name_in,
    read_validation,
    write_validation,
)
from sae_dist.storage.location import Folder


def check_folder(folder: Folder) -> None:
    stored.check_writable(folder)
    name_in(folder)


def save_validation(folder: Folder, record: ValidationRecord) -> None:
    check_folder(folder)
    earlier = read_validation(folder)
    write_validation(folder, record)
    if state_of(folder).written:
        try:
            _redraw(folder, record, earlier)
        except InputError as error:
            Notes().warn("The validation is saved, but is not in the report. {why}", why=str(error))


def _redraw(folder: Folder, record: ValidationRecord, earlier: ValidationRecord | None) -> None:
    contents = stored.read_folder(folder)
    if not contents.is_judged_by(record):
        print(
            f"The result in {folder} is of another survey or other methods, or of an earlier "
            "release, so its report does not show this validation.",
            file=sys.stderr,
        )
    elif report := stored.find_report(folder):
        shown = earlier if earlier and contents.is_judged_by(earlier) else None
        _keep_if_special(folder, report, replace(contents, validation=shown))
        stored.write_report(folder, build_report(replace(contents, validation=record)), of=contents)


def _keep_if_special(folder: Folder, report: Folder, contents: stored.Contents) -> None:
    """`report --shapes` draws what the folder alone cannot give again."""
    page = folder.read(report.url.removeprefix(f"{folder.url}/"))
    digest = hashlib.sha256(page).hexdigest()
    is_edited = digest.encode() not in (state_of(folder).run or b"")  # any save keeps that
    if not is_edited and page != build_report(contents):
        copy = f"earlier-{digest[:8]}-{stored.REPORT}"
        while folder.exists(copy) and folder.read(copy) != page:
            copy = f"earlier-{copy}"
        folder.write(copy, page)
        Notes().warn(
            "{report} was drawn with other options or by another release, and is kept as {copy}.",
            report=report,
            copy=copy,
        )
