"""The names of the columns and attributes that hold an edge's weight, or that never do.

The patterns are meant for whole names in lower case.
"""

import re

WEIGHT = re.compile(r"(edge)?weights?|wt|w|value|count|strength")
# The weights of a Markov chain.
RATE = re.compile(r"(transition)?(rates?|prob|probability|probabilities)")
# Dates and times, which are ignored.
TIME = re.compile(
    r"(start|end|unix|created)?(date|time|datetime|timestamp|timeset|year|yr|month|week|day|season)s?"
    r"|t|ts|epoch|createdat"
)
