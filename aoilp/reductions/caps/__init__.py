"""Caps: a model with endless fields, as a series of finite MDPs."""
