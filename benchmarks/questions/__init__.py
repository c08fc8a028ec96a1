"""The follow-up questions, where each answer is exact: revenue, segments, lists and plans."""
