"""How few rows a conclusion about one coefficient hangs on."""
