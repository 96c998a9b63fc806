"""Private: every way in which rows are held out, or shuffled.

What is held out together is a unit: a whole group, a set of copies, a run of a series, or a row.
What a standard error takes as independent is a cluster: a unit, or a short stretch of a run.
"""
