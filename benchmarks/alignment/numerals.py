"""Synthetic sentences, aligned as they would be typed and as they were spelled out to the voice."""

import argparse

import numpy as np

import torch_pitchasr as pa
from recipes.common import cached
from recipes.peers.voices import VOICES, synthesized
from torch_pitchasr.evaluation import markdown_table

TOLERANCE = 0.05 + 1e-6
SENTENCES = """
The bridge opened in 1937=nineteen-thirty-seven and cost $35=thirty-five million.=million-dollars.
She paid $4.99=four-ninety-nine for 2=two loaves and 12=twelve eggs.
We meet on March 3,=third, 2021=twenty-twenty-one at 10:30=ten-thirty a.m.=ay-em.
About 45%=forty-five-percent of the 1,200=twelve-hundred voters stayed at home.
The 21st=twenty-first runner finished 3.5=three-and-a-half minutes behind.
It weighs 250=two-hundred-and-fifty kg=kilograms and stands 6=six ft=feet tall.
Dr.=Doctor Brown lives at 221=two-twenty-one Baker St.=Street near the park.
The bill came to £17.50=seventeen-pounds-fifty on 4=the-fourth-of July 1998.=nineteen-ninety-eight.
Call 555-0142=five-five-five-oh-one-four-two before 6:45=quarter-to-seven tonight.
Prices rose by 0.75=zero-point-seven-five points in the 1980s.=nineteen-eighties.
Add 3/4=three-quarters of a cup and bake at 180°C=one-hundred-eighty-degrees-celsius for an hour.
The war lasted from 1914=nineteen-fourteen to 1918,=nineteen-eighteen, under George V.=the-fifth.
They raised €2,500,000=two-million-five-hundred-thousand-euros by 2005.=two-thousand-and-five.
Flight 807=eight-oh-seven leaves on 2024-11-09=november-ninth-twenty-twenty-four at dawn.
I owe $1,050.25=one-thousand-fifty-dollars-and-twenty-five-cents since Jan.=January 2nd.=second.
All 365=three-hundred-sixty-five miles took 7=seven hrs=hours at 52=fifty-two mph.=miles-per-hour.
"""
DEV_SENTENCES = """
In 1066=ten-sixty-six an army of 7,000=seven-thousand men crossed the sea.
A ticket is $12.50=twelve-fifty or £9=nine-pounds after 5:15=five-fifteen p.m.=pee-em.
On the 2nd=second of May 2003=two-thousand-three it fell to -4=minus-four degrees.
Mr.=Mister Lee walked 10=ten km=kilometers with 100=a-hundred sheep &=and two dogs.
"""
"""A token that is said otherwise than it is typed has its words after an equals sign."""


def report(options: argparse.Namespace) -> str:
    model, errors = pa.Recognizer.english(), {"all words": [], "numerals and short forms": []}
    for number, line in enumerate(
        (DEV_SENTENCES if options.dev else SENTENCES).strip().split("\n")
    ):
        typed, said = ([token.split("=")[side] for token in line.split()] for side in (0, -1))
        spelled = " ".join(said).replace("-", " ")
        lasts = np.cumsum([1 + words.count("-") for words in said]) - 1
        for voice in range(len(VOICES)):
            path = options.out / "voices" / f"numerals {options.dev} {number} {voice}"
            speech = cached(path, lambda text=spelled, voice=voice: synthesized(text, voice))
            found, expected = (
                np.array([word[1:3] for word in model.align(speech, [text])[0]])
                for text in (typed, spelled)
            )
            edges = np.stack([expected[[0, *(lasts[:-1] + 1)], 0], expected[lasts, 1]], 1)
            errors["all words"].append(np.abs(found - edges))
            errors["numerals and short forms"].append(
                np.abs(found - edges)[np.not_equal(typed, said)]
            )
    rows = [
        [
            name,
            str(sum(map(np.size, own))),
            f"{100 * (np.concatenate(own) <= TOLERANCE).mean():.1f}",
        ]
        for name, own in errors.items()
    ]
    return markdown_table(["of", "boundaries", "within 50 ms, %"], rows)
