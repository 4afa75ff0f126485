"""Stepwise models, whose return takes its law from the states at its step's two ends.

K is then a mixture of three normal laws for each pair of states. It needs no table, whatever the return or step.
"""
