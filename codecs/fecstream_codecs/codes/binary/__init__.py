"""Binary linear block codes, decoded from hard decisions by their syndromes."""
