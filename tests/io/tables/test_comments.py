"""A row with the shape of the data is never dropped or truncated without a warning."""

import pytest
from helpers import edges_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def parse_edges(text):
    return sorted(tuple(sorted(edge.split("~"))) for edge in text.split("|"))


def sorted_edges(graph):
    return sorted(tuple(sorted(map(str, edge))) for edge in edges_of(graph))


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("source,target\nAnn,Ward # 1\nBo,Ward # 2\n", "Ann~Ward # 1|Bo~Ward # 2"),
        ("source,target\nWard # 1,Ann\nWard # 2,Bo\n", "Ann~Ward # 1|Bo~Ward # 2"),
        ("source\ttarget\nAnn\t# of cases\nBo\tAnn\n", "Ann~# of cases|Bo~Ann"),
        ("% a,b\nc,% a\n% d,b\n", "% a~b|c~% a|% d~b"),
        ('# note\n"# a","b # c"\n"% d","b # c"\n', "# a~b # c|% d~b # c"),
        ('source,target\n"North\n\n# End, W",b\nb,c\n', "North\n\n# End, W~b|b~c"),
        ('source,target\r\n"a ""1""\r\nx","b\r\ny"\r\nc,d\r\n', 'a "1"\nx~b\ny|c~d'),
        ('# the 5" pipes, as laid, in 2020\na,b\n# and "more\nb,c\n', "a~b|b~c"),
        ("# Contacts, 2024\nsource,target\na,b\nb,c\n", "a~b|b~c"),
        ("# Contacts, by day\n1,2\n2,3\n3,4\n", "1~2|2~3|3~4"),
        ("a b # first, of two\n# b d\nb c\n", "a~b|b~c"),
        ("a,b,1 # first, of two\nb,c,2\n", "a~b|b~c"),
        ("a\tb\t# first\nb\tc\n", "a~b|b~c"),
    ],
)
def test_unambiguous_comments_and_labels_need_no_option(load, text, edges):
    assert sorted_edges(load("t.csv", text)) == parse_edges(edges)


@pytest.mark.parametrize(
    ("text", "likelier", "with_comments", "without"),
    [
        ("a,b\n% of c,b\n//d,a\n", False, "a~b", "a~b|% of c~b|//d~a"),
        ("a,b\n#b,c\nc,d\n", True, "a~b|c~d", "a~b|#b~c|c~d"),
        ("#x,b\na,b\nb,c\n", False, "a~b|b~c", "#x~b|a~b|b~c"),
        ("# made by, nobody\na,b\nb,c\n", True, "a~b|b~c", "# made by~nobody|a~b|b~c"),
        ("a,b # first\nb,c\n", True, "a~b|b~c", "a~b # first|b~c"),
        ("a,W\nb,W # 2\na,V # 3\n", False, "a~W|b~W|a~V", "a~W|b~W # 2|a~V # 3"),
        ("a b #note\nb c\n", False, "a~b|b~c", "#note~a~b|b~c"),
        ("a b\nb c % note\n", False, "a~b|b~c", "a~b|%~b~c~note"),
        ("a,b,//note\nb,c\n", False, "a~b|b~c", "//note~a~b|b~c"),
        ("a,b,e\n#c,d\nb,e,a\n", True, "a~b~e|a~b~e", "a~b~e|#c~d|a~b~e"),
        ("W # 1,a\nW # 2,b\n", False, None, "W # 1~a|W # 2~b"),
    ],
)
def test_ambiguous_comments_warn_and_follow_the_option(
    load, text, likelier, with_comments, without
):
    readings = {True: with_comments, False: without}
    with pytest.warns(UserWarning, match="line .*--comments or --no-comments"):
        assert sorted_edges(load("t.csv", text, header=False)) == parse_edges(readings[likelier])
    for comments, edges in readings.items():
        if edges:
            assert sorted_edges(
                load("t.csv", text, header=False, comments=comments)
            ) == parse_edges(edges)


def test_a_short_row_is_not_dropped_silently_among_hashtags(load):
    with pytest.warns(UserWarning, match=r"line 2: \['#y', 'b'\] is read as"):
        load("t.csv", "a,#x,c\n#y,b\nb,c,d\n#x,a\n")


@pytest.mark.parametrize("first", ["1 2 #note", "1 2 % the first"])
def test_a_first_row_with_a_note_is_not_silently_a_title(load, first):
    text = f"{first}\n2 3\n3 4\n4 5\n"
    with pytest.warns(UserWarning, match="line 1: .* starts like the data.*--comments"):
        load("t.txt", text)
    assert sorted_edges(load("t.txt", text, comments=True)) == parse_edges("1~2|2~3|3~4|4~5")


def test_a_corner_that_looks_like_a_comment_keeps_the_names(load):
    with pytest.warns(UserWarning, match="read as data"):
        matrix = load("t.csv", "%,b,a\na,1,2\nb,3,4\n")
    assert matrix.labels == ("a", "b") and matrix.entries.tolist() == [[2, 1], [4, 3]]


def test_an_error_includes_the_earlier_warnings(load):
    with pytest.raises(ValueError, match=r"weight is negative.*Note that .*read as data"):
        load("t.csv", "from,to,weight\na,b,1\n#z,b,-1\n")


def test_lines_keep_their_numbers_after_a_line_break_in_a_field(load):
    with pytest.raises(ValueError, match="line 4: the weight is missing"):
        load("t.csv", 'from,to,weight\n"a\nb",c,1\nc,d,\n')
