"""`dcp estimate`: whole training steps of a model on a data set, with and without DCP.

`model` reads the config, and `records` and `samples` the data set. `steps` forms the training steps and picks a few to
plan. `setups` prices those, with attention's time from `cluster`. `answer` and `report` put the result into words.
Bad input is a ValueError that names the file and the field.
"""
