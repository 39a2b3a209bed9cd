"""How are runs spread, stored and drawn?"""
