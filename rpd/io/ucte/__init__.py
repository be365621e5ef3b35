"""UCTE-DEF files, through pandapower's converter."""
