"""The differential test: every feature against every quantity and method, on dense matrices.

`features` lists what is crossed, `drawing` makes a model that has the features, `quantities` says
how each quantity is asked for and what it should be, and `judging` compares the two.
"""
