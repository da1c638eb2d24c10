"""One large sparse semidefinite block, for which nothing forms n² entries."""
