"""A group of subjects, who share a prior on where and when their sources are active.

``subject`` finds each one's components, and ``pooling`` makes one prior of their second
moments. With it, each subject's estimate is linear in that subject's data.
"""
