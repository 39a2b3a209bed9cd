"""What does an agent do with a move?"""
