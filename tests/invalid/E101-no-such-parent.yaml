extends: absent.yaml  # E101
