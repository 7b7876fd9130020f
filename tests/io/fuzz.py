"""Random names and damage, for the property tests."""

AWKWARD = [
    "NA",
    "007",
    "7",
    "SEPT2",
    "TNFα",
    "CD8+",
    "=SUM(A1)",
    "'=x",
    "-1",
    "@a",
    "<b>",
    "a,b",
    "a;b",
    'a"b',
]
AWKWARD += [
    "A+B",
    "A",
    "B",
    "A@2",
    "2-Sep",
    " x",
    "x\ny",
    "x\ty",
    "# x",
    '\'"q"',
    "é",
    "source",
    "target",
    "-",
]


def names(rng, count):
    letters = "aA1 ,;\"'\\\n\r\t=+-@#<>&é\u0301α\x00\ufeff."
    made = ["".join(rng.choices(letters, k=rng.randint(1, 4))) for _ in range(count)]
    return rng.sample(list(dict.fromkeys(AWKWARD + made)), count)


def damaged(rng, text):
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(text) + 1)
        piece = rng.choice(["", *"\"'{}[]<>,;=\n\t+@-. 0", text[rng.randrange(len(text) + 1) :][:12]])
        text = text[:start] + piece + text[start + rng.choice([0, 1, 1, 8]) :]
    return text
