"""How do trials run on a device?"""
