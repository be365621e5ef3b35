"""What every study means by secure: states, criteria, the allowance, assessment and search."""
