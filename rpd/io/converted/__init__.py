"""What the CGMES and UCTE readers share, to complete the nets of pandapower's converters."""
