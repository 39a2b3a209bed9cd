"""What is kept on disk between runs, and can be made again?"""
