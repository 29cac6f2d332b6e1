"""From statistics to p-values, diagnostics, and the combination of estimates."""
