"""The steps of a study of DG, and the searches over them. A snapshot is a period of one step."""
