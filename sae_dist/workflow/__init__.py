"""A job from start to end: open its files, check it, run it, resume it and review it."""
