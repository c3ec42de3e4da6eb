"""Sizes past which a file is refused before anything is allocated for it."""

from pyomo_probit.errors import InputError

LIMITS = {
    "bytes": 2_000_000_000,
    "zones": 30_000,
    "nodes": 10_000_000,
    "links": 20_000_000,
    "cells": 100_000_000,  # that hold a value
}


def need_within(what: str, claimed: float, where: str) -> None:
    if claimed > LIMITS[what]:
        raise InputError(f"{where}: {claimed:,.0f} {what} is over the limit of {LIMITS[what]:,}.")
