"""What does an agent remember?"""
