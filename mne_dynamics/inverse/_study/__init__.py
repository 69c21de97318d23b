"""A group of people, who share a prior on where and when their sources are active.

``person`` finds each one's components, and ``pooling`` makes one prior of their second
moments. With it, each person's estimate is linear in that person's data.
"""
