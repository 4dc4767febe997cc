"""A job file to start from."""

import json


def draft_job(survey: str, census: str) -> str:
    paths = {"survey": survey, "census": census}
    return "".join(f"{key} = {json.dumps(path)}\n" for key, path in paths.items())
