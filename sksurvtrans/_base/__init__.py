"""What every other part leans on: checks of options, the settings and type aliases."""
