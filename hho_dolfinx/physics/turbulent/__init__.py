"""A turbulence model as part of a flow: its terms, its walls and the distance from them."""
