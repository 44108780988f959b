"""Seeded damage to files: to their bytes, their tokens, and the values that they hold."""

import copy
import json
import math
import re

MAGNITUDES = [0, -1, 1, 2, 0.5, -0.0, 1e-320, 1e-30, 1e7, 10**9, 2**31, 2**63, 2**64, 1e30, 1e308]
MAGNITUDES += [-1e308, 10**400, math.inf, -math.inf, math.nan]
STRANGERS = [None, True, "", "kp", "x" * 50_000, [], {}, [[]], [1, 2, 3], [[1, 2], [3]], [[1.0]]]
STRANGERS += [["a"], [{}], {"a": 1}, {"float": "inf"}, {"float": "nan"}, [0.5] * 7, "\0"]
TOKENS = [*"[]{}\"',.:=#\\\n-", '"""', "null", "true", "nan", "NaN", "inf", "1e999", "9" * 5000]
TOKENS += ["[" * 5000, "{" * 5000, "a." * 5000, "1979-05-27", "07:32:00", "0x" + "f" * 5000]


def of_bytes(random, text):
    data = bytearray(text.encode())
    at, length = random.randrange(len(data)), random.choice([1, 1, 2, 20, 10**6])
    piece = data[at : at + length]
    data[at : at + length] = random.choice([b"", piece * 2, random.randbytes(len(piece))])
    return bytes(data)


def of_tokens(random, text):
    tokens = re.findall(r'"[^"\n]*"\s*|[\w.+-]+\s*|\S\s*', text)
    at, new = random.randrange(len(tokens)), random.choice(random.choice([TOKENS, tokens]))
    tokens[at] = random.choice(["", new, new, new + tokens[at]])
    return "".join(tokens).encode()


def slots(node):
    """Every container with each of its keys. Of a long list, only the ends."""
    if isinstance(node, dict | list):
        ends = range(len(node)) if len(node) < 5 else (0, -1)
        for key in node if isinstance(node, dict) else ends:
            yield node, key
            yield from slots(node[key])


def of_structure(random, tree):
    every = list(slots(tree))
    (parent, key), (other, other_key) = random.choice(every), random.choice(every)
    choice, value = random.randrange(5), copy.deepcopy(parent[key])
    if choice == 0:
        del parent[key]
    elif choice == 1:
        parent[key] = copy.deepcopy(other[other_key])
    elif choice == 2:
        parent[key] = random.choice([[value], [value, value]])
    elif isinstance(other, dict):
        other[str(key)] = value
    else:
        other.append(value)


def of_types(random, tree):
    parent, key = random.choice(list(slots(tree)))
    parent[key] = copy.deepcopy(random.choice(STRANGERS))


def of_magnitudes(random, tree):
    numbers = [(parent, key) for parent, key in slots(tree) if type(parent[key]) in (int, float)]
    parent, key = random.choice(numbers)
    parent[key] = random.choice(MAGNITUDES)


def mutated(random, text, loads, dumps):
    way = random.choice([of_bytes, of_tokens, of_structure, of_types, of_magnitudes])
    if way in (of_bytes, of_tokens):
        return way(random, text)
    tree = loads(text)
    for _ in range(random.choice([1, 1, 1, 2])):
        way(random, tree)
    return dumps(tree).encode()


def as_toml(tables):
    def inline(value):
        if isinstance(value, dict):
            return "{" + ", ".join(entries(value)) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(map(inline, value)) + "]"
        if value is None:  # TOML has none, but it has dates
            return "1979-05-27"
        return repr(value) if isinstance(value, float) else json.dumps(value)

    def entries(table):
        return [f"{json.dumps(key)} = {inline(value)}" for key, value in table.items()]

    return "\n".join(entries(tables))
