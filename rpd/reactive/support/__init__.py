"""Reactive support: where to add how many Mvar, when settings are not enough."""
