"""What the saved warnings keep of their lists of domains."""

import pytest

from sae_dist.errors import Notes, Notice, domain_list
from sae_dist.results.withholding import warnings_without

HIDDEN = {"area": {"a", "b"}, "region": {"north"}}
AWKWARD = ["it's", 'the "old" town', "{names} {0}", "[x] (y)", "'), ('", "}{\\"]


def nobody_is_poor(names, **options):
    return Notice("Nobody is poor in {where}.", where=domain_list(names, **options))


@pytest.mark.parametrize("noun", ["domain", "area", None])
@pytest.mark.parametrize(
    ("names", "where"),
    [
        (["a", "c", "north", "d"], "some domains ('c', 'd')"),
        (["c"], "some domains ('c')"),  # or a count would show which lists lost no name
        (list("cdefg"), "some domains ('c', 'd', 'e', 'f', 'g')"),
        (list("cdefgh"), "many domains"),
        (["a", "b", "north"], None),
    ],
)
def test_a_list_loses_its_count_and_the_withheld_names(names, where, noun):
    kept = warnings_without([nobody_is_poor(names, noun=noun)], HIDDEN)
    assert kept == ([f"Nobody is poor in {where}."] if where else [])


def test_a_list_that_shows_only_withheld_names_of_more_stays():
    notice = nobody_is_poor(["a", "b", "c"], most=2)
    assert warnings_without([notice], HIDDEN) == ["Nobody is poor in many domains."]


def test_with_nothing_withheld_nothing_changes():
    kept = warnings_without([nobody_is_poor("ab")], {"area": set()})
    assert kept == ["Nobody is poor in 2 domains ('a', 'b')."]


def test_every_list_is_edited_however_deep_and_the_runs_own_notes_are_not():
    notes = Notes(shown=False)
    for names in ("ac", "ab"):
        first, more = domain_list("bd"), nobody_is_poor(names)
        notes.about("eb").warn("{n:,} in {first}. {more}", n=1000, first=first, more=more)
    notes.warn("The line is {line}.", line=None)
    before = notes.messages
    assert warnings_without(notes.notices, HIDDEN) == [
        "eb: 1,000 in some domains ('d'). Nobody is poor in some domains ('c').",
        "The line is None.",
    ]
    assert notes.messages == before


@pytest.mark.parametrize("name", AWKWARD)
def test_a_name_may_hold_quotes_braces_and_brackets(name):
    notices = [nobody_is_poor(AWKWARD, most=8), nobody_is_poor([name])]
    others = ", ".join(repr(other) for other in AWKWARD if other != name)
    kept = warnings_without(notices, {"area": {name}})
    assert kept == [f"Nobody is poor in some domains ({others})."]
