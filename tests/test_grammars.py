import itertools
import math
import re

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_pitchasr as pa
from tests.mutations import SEEDED, mutated
from tests.signals import spoken
from torch_pitchasr.io.grammars import read_grammar, read_lexicon
from torch_pitchasr.search.grammar import spelling_out
from torch_pitchasr.search.jsgf import parse_jsgf

HMM = pa.nn.HMM.of_words({"a": 2, "b": 2}, 1)


def score_of(graph, words, hmm=HMM):
    """The best path through frames that can only be these words."""
    states = [0, 2, *(state for word in words for state in {"a": (3, 4), "b": (5, 6)}[word])]
    scores = torch.eye(7)[states].log()[None]
    return hmm.best_path(scores, torch.tensor([len(states)]), graph)[0].item()


def grown(parts):
    """Pairs of an expression in JSGF and the same as a regular expression."""
    unary = st.sampled_from([("[{}]", "({})?"), ("({})*", "({})*"), ("({})+", "({})+")])
    binary = st.sampled_from([("{} {}", "({})({})"), ("({} | {})", "(({})|({}))")])
    forms = st.tuples(unary, parts) | st.tuples(binary, parts, parts)
    return forms.map(
        lambda form: tuple(text.format(*inner) for text, *inner in zip(*form, strict=True))
    )


@settings(SEEDED, max_examples=60)
@given(st.recursive(st.sampled_from([("a", "a"), ("b", "b"), ("<NULL>", "")]), grown, max_leaves=6))
def test_a_grammar_allows_what_its_regular_expression_matches(expression):
    arcs = parse_jsgf(f"public <r> = <inner>; <inner> = {expression[0]};")
    graph = HMM.graphs([arcs])
    for words in (w for size in range(4) for w in itertools.product("ab", repeat=size)):
        allowed, own = bool(re.fullmatch(expression[1], "".join(words))), spelling_out(arcs, words)
        assert (score_of(graph, words) > -math.inf) == allowed == bool(own)
        assert not own or score_of(HMM.graphs([own]), words) == score_of(graph, words)


def test_weights_and_a_rule_that_ends_in_itself():
    graph = HMM.graphs([parse_jsgf("public <r> = /8/ a [<r>] | /2/ b;")])
    gap = (score_of(graph, "aa") - score_of(graph, "ab")) * HMM.acoustic_scale
    assert gap == pytest.approx(math.log(4), abs=1e-4) and score_of(graph, "ba") == -math.inf


@pytest.mark.parametrize(
    ("rule", "repeated"),
    [("a b b", 0), ("a [b] [b]", 0), ("a b+", 2), ("(a | b)*", 3), ("a <more>", 2)],
)
def test_only_words_that_may_repeat_pay_the_repeat_penalty(rule, repeated):
    grammar = read_grammar(None, f"public <r> = {rule}; <more> = b [<more>];")[0]
    wary = HMM.rebuilt(repeat_penalty=7.0)
    plain = score_of(HMM.graphs([grammar.arcs]), "abb")
    for graph in wary.graphs([grammar.arcs]), wary.transcript_graphs([["a", "b", "b"]], grammar):
        assert plain - score_of(graph, "abb", wary) == pytest.approx(7 * repeated, abs=1e-4)
    assert score_of(wary.transcript_graphs([["a", "b", "b"]], grammar), "ab") == -math.inf


def test_tags_come_back_with_their_words_and_are_saved(tmp_path):
    grammar = "public <r> = <d> (<d> <d> {third}) {inner part} <d>+;"
    grammar += "<d> = zero | three | five | six | eight;"
    pa.Recognizer.load().with_grammar(grammar=grammar).save(tmp_path / "model")
    (words,) = pa.Recognizer.load(tmp_path / "model").recognize(spoken()[2].waveform)
    assert [word.word for word in words] == list(spoken()[2].words)
    assert [word.tags for word in words] == [(), ("inner part",), ("inner part", "third"), (), ()]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#JSGF V1.0;\ngrammar g;\npublic <r> = (a | b;", "line 3: did not expect ';'"),
        ("public <r> = a\n<s> = b;", "line 2: did not expect '='"),
        ("public <r> = a\n\n", "line 1: did not expect the end"),
        ("\npublic <r> = <s>;", "line 2: the rule <s> is not defined"),
        ("public <r> = a;\n<r> = b;", "line 2: the rule <r> is defined twice"),
        ("<r> = a;", "no rule is public"),
        ("public <r> = /1/ a | b;", "every alternative a weight"),
        ("public <r> = <r> a | b;", "refers to itself other than at its end"),
        ("import <x.*>; public <r> = a;", "there is no x.gram or x.jsgf"),
        ("grammar mine; public <r> = <theirs.n>; <n> = a;", "there is no theirs.gram"),
        ("grammar g; public <r> = <g.s>;", "the rule <g.s> is not defined"),
        ("import <../g.*>; public <r> = a;", "no grammar's name"),
        ("public <r> = (a | <NULL> {x})+;", "could repeat without a word"),
        (
            "public <r0> = <r1>*; <r40> = [a];"
            + "".join(f"<r{n}> = <r{n + 1}> <r{n + 1}>;" for n in range(1, 40)),
            "more than 100,000",
        ),
        (
            "public <r0> = <r1>;"
            + "".join(f"<r{n}> = <r{n + 1}> <r{n + 1}>;" for n in range(1, 40))
            + "<r40> = a;",
            "more than 100,000",
        ),
    ],
)
def test_mistakes_are_placed_and_explained(tmp_path, text, message):
    (tmp_path / "g.jsgf").write_text(text)
    with pytest.raises(ValueError, match=rf"g\.jsgf.*{re.escape(message)}"):
        read_grammar(None, tmp_path / "g.jsgf")


@settings(SEEDED)
@given(
    content=mutated(
        b'#JSGF V1.0 UTF-8; grammar g;\npublic <r> = /2/ "a b" {t} [<s>]* | /1/ b; // c\n<s> = a+;'
    )
)
def test_mutated_grammars_and_lexicons_are_read_or_refused_by_name(tmp_path, content):
    (tmp_path / "mutant").write_bytes(content)
    for read in (lambda path: read_grammar(None, path)), read_lexicon:
        try:
            read(tmp_path / "mutant")
        except ValueError as error:
            assert "mutant" in str(error)


def test_arcs_grow_with_the_words_and_not_with_their_square():
    sizes = [
        pa.nn.HMM.of_words(dict.fromkeys(map(str, range(n)), 2), 1).word_loop().sources.numel()
        for n in (30, 300)
    ]
    assert sizes[1] < 10 * sizes[0]


def test_lexicons_as_other_toolkits_write_them(tmp_path):
    lines = [
        ";;; comment",
        "READ  R IY1 D",
        "READ(2)  R EH1 D # past",
        "red\t0.5\tR EH D",
        "ich [ich] i ç",
    ]
    (tmp_path / "lexicon").write_text("\n".join(lines))
    assert dict(read_lexicon(tmp_path / "lexicon")) == {
        "read": ["R IY1 D", "R EH1 D"],
        "red": ["R EH D"],
        "ich": ["i ç"],
    }


def sentences(arcs, words="abc", longest=3):
    said = (w for size in range(longest + 1) for w in itertools.product(words, repeat=size))
    return {"".join(each) for each in said if spelling_out(arcs, each)}


def test_a_rule_may_come_back_to_itself_without_a_word():
    arcs = parse_jsgf("public <s> = <r>* b; <r> = [a] [<r>];")
    assert sentences(arcs) == {"b", "ab", "aab"}
    assert score_of(HMM.graphs([arcs]), "aab") > -math.inf


@pytest.mark.parametrize(
    ("header", "word", "encoding"),
    [
        ("V1.0 en", "café", "utf-8"),
        ("V1.0 UTF-8 fr_FR", "café", "utf-8"),
        ("V1.0 JIS ja", "はい", "iso2022_jp"),
        ("v1.0 ISO8859-1", "café", "latin-1"),
        ("V1.0 gbk", "是", "gbk"),
    ],
)
def test_a_header_may_name_an_encoding_or_a_locale(tmp_path, header, word, encoding):
    (tmp_path / "g").write_text(f"#JSGF {header};\ngrammar g;\npublic <r> = {word};\n", encoding)
    assert read_grammar(None, tmp_path / "g")[0].words == [word]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("import <one.x>; public <r> = <x>;", {"ab"}),
        ("import <one.*>; public <r> = <x> | <y>; <y> = c;", {"ab", "c"}),
        ("import <one.*>; import <pack.two.*>; public <r> = <one.x> | <two.x>;", {"ab", "cab"}),
        (
            "grammar my.main; public <r> = <pack.two.x> | <main.y> | <my.main.y>; <y> = a;",
            {"cab", "a"},
        ),
        ("import <one.*>; import <pack.two.*>; public <r> = <x>;", "is in one and pack.two"),
        ("import <one.y>; public <r> = <y>;", "no such public rule"),
        ("import <one.*>; public <r> = <y>;", "<y> is not defined"),
    ],
)
def test_grammars_beside_the_file_are_imported(tmp_path, text, expected):
    (tmp_path / "pack").mkdir()
    (tmp_path / "one.gram").write_text(
        "grammar one; import <pack.two.*>; public <x> = a <y>; <y> = b;"
    )
    (tmp_path / "pack/two.jsgf").write_text("grammar pack.two; public <x> = c <one.x>;")
    (tmp_path / "main.jsgf").write_text(text)
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=rf"main\.jsgf, line 1: .*{expected}"):
            read_grammar(None, tmp_path / "main.jsgf")
    else:
        assert sentences(read_grammar(None, tmp_path / "main.jsgf")[0].arcs) == expected


def test_a_quoted_mark_is_a_word_and_a_tag_on_nothing_is_kept():
    grammar = """public <r> = <NULL> {begun} eight [two] {skipped} (two {a} | <NULL> {b} {c})
        "?" zero, three five (/1/ <NULL> {rare} | /9/ <NULL> {usual});"""
    model = pa.Recognizer.english(grammar=grammar, pronunciations={"?": "S IH K S"})
    (words,) = model.recognize(spoken(16000)[2].waveform)
    assert [word.word for word in words] == ["eight", "?", "zero", "three", "five"]
    assert [set(word.tags) for word in words] == [{"begun", "b", "c"}, *[set()] * 3, {"usual"}]


def test_lines_for_silence_and_noise_are_passed_over(tmp_path):
    lines = "!SIL sil", "<UNK> SPN", "[laughter] 1.0 spn", "<eps> 1 0.0 0.0 0.0 sil", "++UM++ +UM+"
    (tmp_path / "lexicon").write_text("\n".join([*lines, "blorp b l ao r p"]))
    lexicon = pa.Recognizer.english(["blorp"], pronunciations=tmp_path / "lexicon").hmm.lexicon
    assert lexicon["blorp"] == ["B L AO R P"] and "<unk>" not in lexicon
    with pytest.raises(ValueError, match="'sil' is none of the phones"):
        pa.Recognizer.english(pronunciations={"blorp": "B sil P"})


def test_words_may_come_one_to_a_line(pitchasr, tmp_path):
    lines = "eight\r\nsix\nzero\n\nthree five\nnine\n"
    (tmp_path / "words.txt").write_text(lines)
    audio = pa.__path__[0] + "/assets/" + spoken()[2].id + ".flac"
    for words in lines, tmp_path / "words.txt":
        assert pitchasr("recognize", audio, "--words", words)[1].split()[1:] == list(
            spoken()[2].words
        )


def test_an_empty_word_list_is_named(tmp_path):
    (empty := tmp_path / "words.txt").write_text("# None yet\n")
    with pytest.raises(ValueError, match=r"words\.txt: no words in it"):
        pa.Recognizer.load().with_grammar(empty)
