"""Ratings from a file of triples: user, item, rating."""

import codecs
import csv
import io
from array import array

import numpy as np


def read_ratings(path):
    """User numbers, item numbers and ratings, from .npy or from text with an optional header."""
    if not path.endswith(".npy"):
        try:
            return _read_text(path)
        except UnicodeError as error:
            raise SystemExit(f"{path} is not UTF-8 or UTF-16 text ({error})") from None
    triples = np.load(path)
    if triples.shape[1:] != (3,):
        raise SystemExit(f"{path} must have three columns, but has shape {triples.shape}")
    return *(np.unique(triples[:, k], return_inverse=True)[1] for k in (0, 1)), triples[:, 2]


def _read_text(path):
    names, columns = ({}, {}), (array("i"), array("i"), array("d"))
    for position, (line, fields) in enumerate(_records(path)):
        if len(fields) != 3 or not all(fields):
            raise SystemExit(f"{path}, line {line}: expected user, item and rating, not {fields}")
        if position == 0 and "rating" in map(str.lower, fields[:2]):
            raise SystemExit(f"{path}: the columns must be user, item and rating, not {fields}")
        try:
            columns[2].append(float(fields[2]))
        except ValueError:
            if position == 0 and fields[2][0].isalpha() and not fields[0].isdigit():
                continue  # a header
            raise SystemExit(
                f"{path}, line {line}: the rating {fields[2]!r} is not a number such as 3.5"
            ) from None
        for k in (0, 1):
            columns[k].append(names[k].setdefault(fields[k], len(names[k])))
    if not columns[2]:
        raise SystemExit(f"{path} has no ratings")
    return tuple(map(np.asarray, columns))


def _records(path):
    """Each line's number and fields, but for lines without a value."""
    with open(path, "rb") as stream:
        wide = stream.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        text = io.TextIOWrapper(stream, "utf-16" if wide else "utf-8-sig")
        start = text.read(2000)
        text.seek(0)
        delimiter = next((mark for mark in "\t;|," if mark in start), " ")
        reader = csv.reader(map(str.strip, text), delimiter=delimiter, skipinitialspace=True)
        for fields in reader:
            fields = [field.strip() for field in fields]
            while fields and not fields[-1]:
                fields.pop()
            if fields:
                yield reader.line_num, fields
