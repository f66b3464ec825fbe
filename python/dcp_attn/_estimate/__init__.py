"""`dcp estimate`: whole training steps of a model on a data set, with and without DCP.

`model` builds the model, and `files` and `records` read the data set. `steps` forms the trainer's steps and picks some
to simulate. `setups` prices those, with attention's time from `cluster`, and `report` puts the result into words.
Bad input is a ValueError that names the file and the field.
"""
