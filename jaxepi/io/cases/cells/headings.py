"""What a heading or a label suggests, in the languages that agencies publish in.

The patterns are matched against `words`, so they have no capitals, accents, digits or punctuation.
"""

import re
from typing import Literal

from jaxepi.io.cases.cells.wording import words

DatedBy = Literal["start", "end"]

# A heading that is one of these and nothing more is sure to hold times.
_TIME_WORDS = {
    "date": r"\b(date|dates|\w*datum|fecha|dt|timestamp|datetime)\b|日付|年月日|日期|дата",
    "week": r"\b((epi|iso|mmwr|year)?(weeks?|wk)|\w*woche|kw|semaine|semana|settimana|vecka|viikko"
    r"|uke|uge|tydzien|tyden|hafta|неделя)\b|^se$|週|^[周주]$",
    "month": r"\b((year)?month|\w*monat|mois|mes|mese|maand|manad|месяц)\b|^[月월]$",
    "year": r"\b((epi|iso|mmwr)?year|yr|\w*jahr|annee|ano|anno|jaar|vuosi|rok|год)\b"
    r"|^(ar|年|년)$",
    "day": r"\b(days?|tag|jour|dia|giorno|dag)\b|^日$",
    "time": r"^t$|\b(times?|zeit|temps|tiempo|tempo|step|period|hours?)\b",
    # A date in Italian, Portuguese and Polish, and anything at all in English.
    "data": r"\bdata\b",
}
# Words that count inside a longer one too, as in `weekofyear`.
_WITHIN = {
    "date": r"(\b[se]|start|end|week|report|onset|event)date\b",
    "week": r"week(?!ly)|woche(?!ntl)|semaine|semana(?!l)|settimana(?!l)|\bwk|wk\b"
    r"|^woy$|vecko|周次",
    "month": r"month(?!ly|s)",
    "year": r"year(?!ly|s)",
}
_FALSE_FRIENDS = {
    "date": r"\bto date\b",
    "week": r"week ?day|day ?(of|in)? ?(the )?week|wochentag|(jour|dia|giorno)( \w{2,5})* se[mt]",
}
_OTHER_WORDS = {
    "total": r"\b((sub|grand )?tota[al]\w*|sum|summe|somme|\w*gesamt|all)\b|合計|总计|итого",
    "cumulative": r"[ck]umul|\bcum\b|\bto date\b|累[計计積]|누적",
    "identifier": r"^(\w+ )*(u?id|(case|patient|record|row|object|person)id|identifi\w+|serial)$"
    r"|^(id|identifi\w+) |^(no|nr|n o|lfd nr|index|record|row|case no|patient( no| number)?)$"
    r"|^case number$|(fall|patienten|lauf\w*) ?(nummer|nr)$|番号|编号|번호",
    "attribute": r"^((patient|case) )?(age|alter|edad|idade|eta|leeftijd|wiek|возраст|年齢|年龄)"
    r"( (in )?(years?|yrs|y|anos|ans|jahre\w*|at \w+))?$|^(zip|post(al)?|plz)( ?code)?$",
    "count": r"\b(n|y|count|counts|value|freq|cases|casos?|casi|cas|deaths|obitos|nombre|aantal)\b"
    r"|anzahl|f(a|ae)lle\b|confirm|positi|admission|incid|inzid|数|случа",
    "start": r"start|begin|commenc|debut|inici|inizi|borjan|poczat|\balku|開始|开始|시작"
    r"|начал|anfang"
    r"|week ?of(?! ?(the )?year)\b|first ?day|\b(s ?date|ini|w ?[cb]|d?ini\w?se|dt ?ini)\b"
    r"|(^| )(from|von|vom|ab|desde|dal|du|van|vanaf|fra|od)( date| datum)?$",
    "end": r"\b(week|date|period)?end(s|ed|ing)?(date)?\b|ende\b|enddatum|eind|slut|koniec|loppu"
    r"|終了|结束|종료|конец|оконч|last ?day|\b(e ?date|fin|fim|fine|final|w ?e)\b"
    r"|(^| )(to|until|through|thru|bis|hasta|ate|al|au|tot|til)( date| datum)?$",
    "iso": r"^iso|\biso\b",
    "mmwr": r"mmwr|\bcdc\b|^epi",
}
_PATTERNS = _OTHER_WORDS | {
    meaning: "|".join(filter(None, (pattern, _WITHIN.get(meaning))))
    for meaning, pattern in _TIME_WORDS.items()
}


def suggests(heading: str, *meanings: str) -> bool:
    """Whether a heading has a word for any of `meanings`, such as `week`, `count` or `total`."""
    text = words(heading)
    return any(
        re.search(_PATTERNS[meaning], text)
        and not (meaning in _FALSE_FRIENDS and re.search(_FALSE_FRIENDS[meaning], text))
        for meaning in meanings
    )


def suggests_time(heading: str) -> bool:
    """Whether a heading names any measure of time."""
    return suggests(heading, *_TIME_WORDS)


def names_only(heading: str, *meanings: str) -> bool:
    """Whether a heading is a word for one of these measures of time, and nothing more."""
    return any(re.fullmatch(_TIME_WORDS[meaning], words(heading)) for meaning in meanings)


def is_total(cell: str) -> bool:
    """Whether a cell labels a row of totals."""
    return suggests(cell, "total")


def named_edge(text: str) -> DatedBy | None:
    """Whether a heading says that its dates start or end their periods."""
    starts, ends = suggests(text, "start"), suggests(text, "end")
    return None if starts == ends else "start" if starts else "end"
