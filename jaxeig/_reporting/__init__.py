"""What a user is told: result codes, errors, warnings, and the checks of options."""
