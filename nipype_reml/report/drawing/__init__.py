"""How maps are drawn, and the style of all figures."""
