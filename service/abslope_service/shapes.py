"""Checking parsed JSON against the shape that a protocol gives it."""

from typing import TypeVar

import msgspec

from abslope.errors import InputError

T = TypeVar("T")


def convert(value: object, shape: type[T], place: str) -> T:
    try:
        return msgspec.convert(value, shape)
    except msgspec.ValidationError as error:
        raise InputError(f"{place} is malformed: {error}", field=place) from None
