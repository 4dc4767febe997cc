"""Put a validation in an output folder, and into the report of the result that is there."""

import hashlib
import sys
from dataclasses import replace

from sae_dist.errors import InputError, Notes
from sae_dist.results.report import build_report
from sae_dist.results.stored import folder as stored
from sae_dist.results.stored.swap import state_of
from sae_dist.results.stored.validation import ValidationRecord, name_in, write_validation
from sae_dist.storage.location import Folder


def check_folder(folder: Folder) -> None:
    stored.check_writable(folder)
    name_in(folder)


def save_validation(folder: Folder, record: ValidationRecord) -> Folder:
    check_folder(folder)
    try:
        before = stored.with_validation(stored.read_folder(folder), folder)
    except InputError as error:
        before, fault = None, error
    file = write_validation(folder, record)
    try:
        if before is not None:
            _redraw(folder, before, record)
        elif state_of(folder).written:
            raise fault
    except InputError as error:
        Notes().warn("The validation is saved, but is not in the report. {error}", error=str(error))
    return file


def _redraw(folder: Folder, before: stored.Contents, record: ValidationRecord) -> None:
    if not before.is_judged_by(record):
        print(
            f"The result in {folder} is of another survey or other methods, or of an earlier "
            "release, so its report does not show this validation.",
            file=sys.stderr,
        )
        return
    if (report := stored.find_report(folder)) is None:
        return
    page = _content(folder, report)
    if page != build_report(before):
        copy = f"earlier-{hashlib.sha256(page).hexdigest()[:8]}-{stored.REPORT}"
        if not folder.exists(copy):
            folder.write(copy, page)
        Notes().warn(
            "{report} was edited, or drawn with other options, so it is kept as {copy}.",
            report=report,
            copy=copy,
        )
    stored.write_report(folder, build_report(replace(before, validation=record)), of=before)


def _content(folder: Folder, file: Folder) -> bytes:
    return folder.read(file.url.removeprefix(f"{folder.url}/"))
