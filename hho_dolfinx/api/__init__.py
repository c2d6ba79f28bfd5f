"""The methods of a flow, by topic. They check nothing and compute nothing themselves."""
