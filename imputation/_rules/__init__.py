"""The rule language: parsing rules and checking tables against them."""
