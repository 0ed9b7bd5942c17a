"""What every other package may use, and which knows nothing of models.

`arrays` has the containers in which data reaches the numerics, `parameters` says what a
variance parameter is, and `design` judges column spaces. `errors`, `messages` and
`refusals` are how faults reach the user; `markup`, `noted` and `brief`, how tables do.
`memory`, `parallel` and `extras` deal with the machine, and `snapshots` with refits.
"""
