"""The solver as routines for kernels: a table of working sets, and the active-set method behind it.

It follows the method in the folder above, which serves wherever there are no kernels.
"""
