"""Hosting capacity and siting over the steps of a period."""
