"""The experiments of Detommaso, Cui, Spantini, Marzouk and Scheichl (2018), "A Stein variational Newton method"."""
