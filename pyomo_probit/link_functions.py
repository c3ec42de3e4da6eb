"""Link time functions, for `Network(..., link_function=...)`."""

from pyomo_probit.network.delays import BPR, Akcelik, Conical, GiveWay, LinkFunction

__all__ = ["BPR", "Akcelik", "Conical", "GiveWay", "LinkFunction"]
