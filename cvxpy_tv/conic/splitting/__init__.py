"""Douglas–Rachford splitting, on a form in which squares and norms are whole terms again."""
