"""Models of phones, in a language of whistles."""

import math
import random

import pytest
import torch

import torch_pitchasr as pa
from tests.signals import write_corpus
from torch_pitchasr.hmm.tying import tie_states

HERTZ = {"l": 400, "m": 1100, "h": 2600}
LEXICON = {"ab": ["l m"], "bc": ["m h"], "ca": ["h l"], "cb": ["h m", "h l m"], "ac": ["l h"]}
LEXICON |= {"abc": ["l m h"], "bca": ["m h l"], "ba": ["m l"]}


def said(words, draw):
    phones = [draw.choice(LEXICON.get(word, ["m l h"])).split() for word in words]
    hertz = [0] * 1200
    for word in phones:
        hertz += [HERTZ[phone] for phone in word for _ in range(draw.randint(700, 1000))] + [
            0
        ] * 900
    hertz = torch.tensor(hertz)
    waveform = 0.2 * (2 * math.pi * hertz.cumsum(0) / 8000).sin() * (hertz > 0)
    return pa.Clip(
        f"u{draw.getrandbits(30)}", waveform + 0.002 * torch.randn(len(hertz)), tuple(words)
    )


def test_phones_learned_from_some_words_recognise_and_align_another(pitchasr, tmp_path):
    draw, model = random.Random(0), tmp_path / "model"
    clips = [said(draw.choices(list(LEXICON), k=3), draw) for _ in range(30)]
    corpus = write_corpus(tmp_path, [*clips, said(["zz"], draw)])
    (tmp_path / "lexicon").write_text(
        "".join(f"{w} {v}\n" for w, own in LEXICON.items() for v in own)
    )
    options = (
        "--frontend",
        "md-edges",
        "--lexicon",
        tmp_path / "lexicon",
        "--mixtures",
        2,
        "--tied-states",
        16,
    )
    status, _, messages = pitchasr("train", corpus, *options, "--out", model)
    assert status == 0 and "no pronunciation of 'zz'" in messages
    trained = pa.Recognizer.load(model)
    assert 12 < trained.hmm.n_states <= 16
    assert (
        pa.evaluate(trained, [said(draw.choices(list(LEXICON), k=3), draw) for _ in range(8)])
        .accuracy()
        .value
        == 100
    )

    new = said(["ab", "new"], draw)
    extended = trained.with_grammar([*LEXICON, "new"], pronunciations={"new": "m l h"})
    assert extended.transcribe(new.waveform) == [["ab", "new"]] and "new" not in trained.hmm.lexicon
    ((_, last),) = extended.align(new.waveform, ["ab new"])
    assert [phone.phone for phone in last.phones] == ["m", "l", "h"]
    assert last.end == pytest.approx((len(new.waveform) - 900) / 8000, abs=0.04)


def test_contexts_that_sound_alike_share_a_state_and_others_do_not():
    """Of five units, 2 to 4 are phones. Phone 2 starts higher after phone 3, and only then."""
    places = torch.arange(5**3 * 3).view(5, 5, 5, 3)
    seen = places[[0, 2, 3, 4]][:, 2:][:, :, [0, 2, 3, 4]].flatten()
    means = 5.0 * torch.isin(seen, places[3, 2, :, 0])
    moments = 500 * torch.stack([torch.ones_like(means), means, means**2 + 1], 1)
    tying = tie_states(seen, moments.double(), 5, 13)
    assert tying[3, 2, 4, 0] == tying[3, 2, 0, 0] != tying[4, 2, 4, 0] == tying[0, 2, 2, 0]
    assert tying[:, 2, :, 1].unique().numel() == 1 and tying.max() == 12
