"""Link time functions, for `Network(..., link_function=...)`."""

from pyomo_probit.network.delays import BPR, Akcelik, Conical, LinkFunction

__all__ = ["BPR", "Akcelik", "Conical", "LinkFunction"]
