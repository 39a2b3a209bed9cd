"""What is the problem, and which way now?"""
