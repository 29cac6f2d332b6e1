"""From events and confounds to a design matrix and its contrasts."""
