"""A schedule of settings over a day, under caps on switching."""
