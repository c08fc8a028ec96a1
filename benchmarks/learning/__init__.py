"""The policy learner beside the best-clicked item and OBP's learners, where values are exact."""
