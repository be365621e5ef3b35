"""Set-up files, which state a network's controls and limits."""
