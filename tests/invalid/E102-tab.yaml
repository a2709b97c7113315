modelspec: 1
rates:
	a: 1  # E102
