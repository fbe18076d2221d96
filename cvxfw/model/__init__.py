"""The standard form, its terms and its points. All use of autograd lives here."""
