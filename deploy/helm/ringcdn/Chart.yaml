apiVersion: v2
name: ringcdn
description: A region of ringcdn edge caches, with or without a core tier that shields the origin
type: application
version: 0.1.1
appVersion: "0.1.1"
# The image has no shell, so the pause before a pod stops needs the sleep action.
kubeVersion: ">=1.30.0-0"
