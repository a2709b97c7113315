extends: E107-extends-itself.yaml  # E107
