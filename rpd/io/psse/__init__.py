"""PSS/E power-flow data: RAW, revisions 30 to 35, and RAWX."""
